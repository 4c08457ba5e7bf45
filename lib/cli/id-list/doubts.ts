const AS_TEXT = 'Format the column as text, and export the ids again.';

/** What a spreadsheet makes of an id that it takes for a number or a date. */
const MANGLED: [RegExp, string][] = [
  [/^[+-]?\d+([.,]\d+e[+-]?|e[+-])\d+$/i, 'a number in scientific notation, which has lost digits'],
  [/^\d{15,}0$/, 'a number that was rounded to 15 digits'],
  [/^-?\d+[.,]\d+$|^\d{1,3}([.,'\s]\d{3})+([.,]\d+)?$/, 'a number with decimals or separators'],
  [
    /^\d{1,4}[./-]\d{1,2}[./-]\d{1,4}( [\d:]+)?$|^\d{1,2}[. -]+\p{L}{3}\.?([ -]\d+)?$|^\p{L}{3}[ -]\d\d$/u,
    'a date',
  ],
  [/^#+$|^#[A-Z/0]+[!?]?$|^[=']|^(null|nan|n\/a|undefined|none)$/i, 'a formula, an error or an empty value'],
];

const HEADER = /^(.*[\s_-])?(ids?|uuid|guid|e-?mails?|subjects?|keys?|customers?|users?)$/i;
const CAMEL_CASE_HEADER = /^[A-Za-z]+(Id|ID)$/;

const SHAPES = [/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i, /^\d+$/, /^[^\s@]+@[^\s@]+\.[^\s@]+$/, /\d/];

/** The test that most of the ids pass, if there is one. */
export function commonShapeOf(ids: readonly string[]): RegExp | undefined {
  return SHAPES.find((shape) => 2 * ids.filter((id) => shape.test(id)).length >= ids.length);
}

/** Why the text may not be the id that was meant. */
export function doubtAbout(
  id: string,
  shape: RegExp | undefined,
  isEncodingGuessed: boolean,
): string | undefined {
  const mangled = MANGLED.find(([pattern]) => pattern.test(id));
  if (mangled) return `looks like ${mangled[1]}. ${AS_TEXT}`;
  if (/[\p{Cc}\p{Cf}\uFFFD]/u.test(id))
    return 'holds an invisible or unreadable character. Retype it, or pass --encoding.';
  if (isEncodingGuessed && /[^ -~]/.test(id))
    return 'is not UTF-8, and code pages differ on it. Pass --encoding, such as windows-1250.';
  if (/[ÃÂ][\u0080-\u00BF]/.test(id))
    return 'looks like UTF-8 that was read in another encoding. Export the ids again.';
  if (id !== id.normalize('NFC'))
    return 'holds a letter in decomposed form, such as an accent stored apart. Retype it, or convert the file to Unicode NFC.';
  if (HEADER.test(id) || CAMEL_CASE_HEADER.test(id))
    return 'looks like a header. Name it with --column, or remove it.';
  if (/[\s"]/.test(id) || (shape && !shape.test(id))) {
    return 'does not look like the other ids, and has no key. Correct or remove it, or name the header with --column.';
  }
  return undefined;
}
