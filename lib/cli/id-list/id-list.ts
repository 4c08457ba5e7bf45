import { decodeText, invalidFile } from './decode';
import { commonShapeOf, doubtAbout } from './doubts';
import { cellsOfColumn, cellsOfList } from './table';

export { invalidLine } from './table';

const PADDING = /^[\s\u200B\u200E\u200F]+|[\s\u200B\u200E\u200F]+$/g;

export interface ListedId {
  readonly id: string;
  readonly line: number;
  /** Why to stop, unless the key store knows the id just as it is. */
  readonly doubt?: string;
}

/** The ids in a file, each once. It throws, naming the line, where the file can be read in more than one way. */
export function readIdList(
  bytes: Buffer,
  { column, encoding }: { column?: string; encoding?: string },
): ListedId[] {
  const { text, isGuessed } = decodeText(bytes, encoding);
  const lines = text.split('\n');
  const firstLines = new Map<string, number>();
  for (const { line, text: cell } of column === undefined
    ? cellsOfList(lines)
    : cellsOfColumn(lines, column)) {
    // ="007" is how a CSV file tells a spreadsheet to keep the zeros.
    const id = cell.replace(PADDING, '').replace(/^="(.*)"$/, '$1');
    if (id !== '' && !firstLines.has(id)) firstLines.set(id, line);
  }
  if (firstLines.size === 0) throw invalidFile('The file lists no ids. Nothing was erased.');
  const shape = commonShapeOf([...firstLines.keys()]);
  return [...firstLines].map(([id, line]) => ({ id, line, doubt: doubtAbout(id, shape, isGuessed) }));
}
