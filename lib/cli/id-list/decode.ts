import iconv from 'iconv-lite';
import { isUtf8 } from 'node:buffer';
import { DataException, ErrorCode } from '../../core';
import { invalidOption } from '../../core/spi';

const BYTE_ORDER_MARKS: [hex: string, encoding: string][] = [
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['efbbbf', 'utf-8'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
];
/** Zip (xlsx, ods), the older Excel container, gzip and PDF. */
const NOT_TEXT = ['504b0304', 'd0cf11e0', '1f8b', '25504446'];

export interface DecodedText {
  readonly text: string;
  /** True if the file is in some single-byte code page, and does not say which. */
  readonly isGuessed: boolean;
}

export function invalidFile(problem: string): DataException {
  return new DataException(ErrorCode.InvalidFile, problem);
}

/** Text as editors and spreadsheets save it, with every kind of line end turned into `\n`. */
export function decodeText(bytes: Buffer, encoding?: string): DecodedText {
  if (encoding !== undefined && !iconv.encodingExists(encoding)) {
    throw invalidOption('--encoding is not known. Try utf-8, windows-1252 or windows-1250.');
  }
  const start = bytes.toString('hex', 0, 4);
  if (NOT_TEXT.some((magic) => start.startsWith(magic))) {
    throw invalidFile('The file is a workbook or an archive, not text. Save it as CSV.');
  }
  const marked = BYTE_ORDER_MARKS.find(([mark]) => start.startsWith(mark))?.[1];
  const known = marked ?? encoding ?? wideEncodingOf(bytes) ?? (isUtf8(bytes) ? 'utf-8' : undefined);
  if (known?.startsWith('utf-16') && bytes.length % 2 === 1)
    throw invalidFile('The file is cut short. Save it again.');
  const text = iconv.decode(bytes, known ?? 'windows-1252');
  // Old DOS tools end a file with Ctrl-Z.
  const whole = text.endsWith('\x1a') ? text.slice(0, -1) : text;
  return { text: whole.replace(/\r*\n|\r/g, '\n'), isGuessed: known === undefined };
}

/** UTF-16 with no mark shows in the zero that follows or precedes each Latin letter. */
function wideEncodingOf(bytes: Buffer): string | undefined {
  const sample = bytes.subarray(0, 4096);
  const zerosAt = (parity: number): number =>
    sample.filter((byte, at) => byte === 0 && at % 2 === parity).length;
  const [even, odd] = [zerosAt(0), zerosAt(1)];
  if (Math.max(even, odd) <= sample.length / 8) return undefined;
  return odd > even ? 'utf-16le' : 'utf-16be';
}
