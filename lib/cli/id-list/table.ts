import { CsvError, parse } from 'csv-parse/sync';
import { invalidFile } from './decode';

const DELIMITERS = [',', ';', '\t', '|'];
const MOST_LINES_ABOVE_HEADER = 50;

export interface Cell {
  readonly line: number;
  readonly text: string;
}

interface Header {
  readonly index: number;
  readonly delimiter: string;
  readonly names: readonly string[];
}

export function invalidLine(line: number, problem: string): Error {
  return invalidFile(`Line ${line} ${problem} Nothing was erased.`);
}

/** A list with one value on each line. */
export function cellsOfList(lines: readonly string[]): Cell[] {
  return lines.flatMap((content, index) => {
    // A sheet that once had more columns leaves their separators.
    const text = content.replace(/[,;\s]+$/, '').trim();
    if (text === '' || (index === 0 && text === 'sep=')) return [];
    const quoted = /^"((?:[^"]|"")*)"$/.exec(text)?.[1].replaceAll('""', '"');
    if (quoted === undefined && /[,;\t]/.test(text) && !/^\d+,\d+E[+-]\d+$/i.test(text)) {
      throw invalidLine(
        index + 1,
        'has several columns. Name the one with the ids with --column, or quote the id.',
      );
    }
    return { line: index + 1, text: quoted ?? text };
  });
}

/** One column of a table, which may have a title above its header. */
export function cellsOfColumn(lines: readonly string[], column: string): Cell[] {
  const wanted = normalized(column);
  const { index, delimiter, names } = headerIn(lines, wanted);
  const position = names.indexOf(wanted);
  if (names.lastIndexOf(wanted) !== position)
    throw invalidLine(index + 1, 'has that column twice. Rename one.');
  return rowsAfter(lines, index, delimiter).flatMap(({ line, cells }) => {
    const filled = cells.findLastIndex((cell) => cell.trim() !== '') + 1;
    if (filled === 0) return [];
    if (filled > names.length) {
      throw invalidLine(
        line,
        `has ${filled} columns where the header has ${names.length}. Quote values that hold a separator.`,
      );
    }
    if (cells.length < names.length) {
      throw invalidLine(
        line,
        `has ${cells.length} of the header's ${names.length} columns. Complete it or remove it.`,
      );
    }
    if (cells[position].trim() === '') throw invalidLine(line, 'has no id. Fill it in, or remove the row.');
    return { line, text: cells[position] };
  });
}

function headerIn(lines: readonly string[], wanted: string): Header {
  const declared = /^"?sep=(.)"?$/.exec(lines[0])?.[1];
  const candidates = lines
    .slice(0, MOST_LINES_ABOVE_HEADER)
    .flatMap((line, index) =>
      (declared ? [declared] : DELIMITERS)
        .map((delimiter): Header => ({ index, delimiter, names: namesIn(line, delimiter) }))
        .filter(({ names }) => names.includes(wanted)),
    );
  // A title may be the very name of the column.
  const width = ({ names }: Header): number => names.filter(Boolean).length * 1000 + names.length;
  const header = candidates.toSorted((a, b) => width(b) - width(a)).at(0);
  if (header) return header;
  throw invalidFile(
    `None of the first ${MOST_LINES_ABOVE_HEADER} lines has a column of that name. Check --column. Nothing was erased.`,
  );
}

function namesIn(line: string, delimiter: string): string[] {
  try {
    return (parse(line, { delimiter, relax_quotes: true, ltrim: delimiter !== '\t' }).at(0) ?? []).map(
      normalized,
    );
  } catch (error) {
    if (error instanceof CsvError) return [];
    throw error;
  }
}

function rowsAfter(
  lines: readonly string[],
  header: number,
  delimiter: string,
): { line: number; cells: string[] }[] {
  const rows: { line: number; cells: string[] }[] = [];
  let line = header + 2;
  try {
    parse(lines.slice(header + 1).join('\n'), {
      delimiter,
      record_delimiter: '\n',
      relax_column_count: true,
      relax_quotes: true,
      ltrim: delimiter !== '\t',
      on_record: (cells: string[], { lines: read }) => {
        rows.push({ line, cells });
        line = header + 2 + read;
        return null;
      },
    });
  } catch (error) {
    // The parser's own message quotes the row.
    throw error instanceof CsvError
      ? invalidLine(line, 'opens a quote that is never closed. Close it.')
      : error;
  }
  return rows;
}

function normalized(name: string): string {
  return name.normalize('NFKC').trim().toLowerCase();
}
