import { describeCiphertext } from '../codec/formats/recognize';
import { GdprException } from '../exceptions';
import { Walk } from '../objects/walk/walk';
import type { RecordCodec } from './record-codec';
import type { RecordField } from './record-store';
import { isSerialized, StagedCell } from './staged-cell';

/** A record's personal properties as the application holds them. */
export interface Original {
  readonly values: readonly { readonly field: RecordField; readonly value: unknown }[];
  /** What the record stores unencrypted anyway. A personal value that equals one of these tells nothing. */
  readonly open: readonly unknown[];
}

/** A value that is about to be stored unencrypted, as text. */
export interface StoredText {
  readonly name: string;
  readonly text: string;
}

/** A shorter value may turn up by chance, so it counts only together with the name of its property. */
const SHORTEST_TELLING = 12;

/** A copy has no decorators, so it is known by its values. This gives the label of the field that was copied. */
export function copiedFieldIn(
  codec: RecordCodec,
  { values, open }: Original,
  stored: readonly StoredText[],
): string | undefined {
  const mentions = (text: string, word: string): boolean =>
    text === word || text.includes(JSON.stringify(word));
  const isCopied = (property: string, clear: unknown): boolean => {
    if (typeof clear !== 'string') {
      const json = typeof clear === 'bigint' ? undefined : (JSON.stringify(clear) as string | undefined);
      const sign = json && json.length >= SHORTEST_TELLING ? json : `${JSON.stringify(property)}:${json}`;
      return stored.some(({ text }) => text.includes(sign));
    }
    if (clear === '' || open.includes(clear) || describeCiphertext(clear, false)) return false;
    if (clear.length >= SHORTEST_TELLING)
      return stored.some(({ text }) => text.includes(clear) || mentions(text, clear));
    const holders = stored.filter(({ text }) => mentions(text, clear));
    return (
      holders.some(({ name }) => name === property) ||
      (holders.length > 0 && stored.some(({ text }) => mentions(text, property)))
    );
  };
  return values.find(({ field, value }) =>
    partsOf(codec, field, value).some(([property, clear]) => isCopied(property, clear)),
  )?.field.label;
}

/** Each personal value in the property, with the name that it goes by. A replacement value is not personal. */
function partsOf({ schema, groups }: RecordCodec, field: RecordField, value: unknown): [string, unknown][] {
  const { plan } = field;
  const isReplacement = plan.rules.some(({ layers }) =>
    layers.some(({ replacement }) => replacement === value),
  );
  if (value == null || typeof value === 'function' || isReplacement) return [];
  const isNested = field.shape === 'json' || field.shape === 'array';
  if (!isNested || isSerialized(field)) return [[plan.property, value]];
  try {
    return new StagedCell(field, undefined, value)
      .addTo(new Walk(schema, { purpose: 'replace', groups }))
      .finishNow()
      .values.map(({ rule, original }) => [rule.property, original]);
  } catch (error) {
    // Only a transformer makes this value fit its column.
    if (error instanceof GdprException) return [[plan.property, value]];
    throw error;
  }
}
