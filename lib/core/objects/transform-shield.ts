import { everythingIn } from '../../support/object-graph';
import { processWide } from '../../support/process-wide';
import { isPlainObject } from '../../support/values';
import { describeCiphertext } from '../codec/formats/recognize';
import { type TransformEntry, transformerStorages } from '../schema/transformer-storages';

type Transform = TransformEntry['transformFn'];
type Parameters = { value: unknown; key?: string; obj?: object };

const shielded = processWide('shielded-transformers', () => new WeakSet<object>());

/**
 * A `@Transform` is written for the clear value, and one that changes case or strips characters would destroy a
 * ciphertext. So on a decorated property, a ciphertext passes by each transform that would garble it.
 */
export function shieldCiphertextFromTransforms(): void {
  for (const storage of transformerStorages) {
    if (shielded.has(storage)) continue;
    shielded.add(storage);
    const find = storage.findTransformMetadatas.bind(storage);
    storage.findTransformMetadatas = (...query): TransformEntry[] => {
      const entries = find(...query);
      if (entries.length < 2 || !entries.some(holdsCiphertext)) return entries;
      return entries.map((entry) =>
        entry.gdprDeclaration ? entry : { ...entry, transformFn: shield(entry.transformFn) },
      );
    };
  }
}

function holdsCiphertext({ gdprDeclaration }: TransformEntry): boolean {
  return gdprDeclaration?.kind === 'PersonalData';
}

function shield(transform: Transform): Transform {
  return (parameters: Parameters) => {
    const { value } = parameters;
    const ciphertexts = textsIn(value).filter((text) => describeCiphertext(text, false));
    if (ciphertexts.length === 0) return transform(parameters);
    try {
      const result = transform(parameters);
      const whole = new Set(ciphertexts);
      const changed = textsIn(result).filter(
        (text) => !whole.has(text) && !ciphertexts.some((ciphertext) => text.includes(ciphertext)),
      );
      if (changed.length === 0) return result;
      // Text that comes out whatever goes in is there to hide the value, which must stay hidden.
      const constant = new Set(textsIn(transform(withOtherText(parameters))));
      return changed.every((text) => constant.has(text)) ? result : value;
    } catch {
      return value;
    }
  };
}

function textsIn(value: unknown): string[] {
  return [...everythingIn(value)].filter((part) => typeof part === 'string');
}

function withOtherText(parameters: Parameters): Parameters {
  const { key = '', obj = null } = parameters;
  const value = otherThan(parameters.value);
  return { ...parameters, value, obj: Object.create(obj, { [key]: { value } }) as object };
}

function otherThan(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(otherThan);
  if (!isPlainObject(value)) return '0 other@text';
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, otherThan(member)]));
}
