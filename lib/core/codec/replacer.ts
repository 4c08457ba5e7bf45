import { isDeepStrictEqual } from 'node:util';
import { type Description, Kind } from './formats/payload';
import { asBuffer } from '../../support/values';
import type { Layer, ValueRule } from '../schema/plan';
import { type PersonalField, ReplacementValueProvider } from '../schema/replacement-value-provider';

/** Asks the right provider: the field's own, or else the encrypter's. */
export class Replacer {
  private readonly keepsPartialValues: boolean;

  constructor(private readonly provider = new ReplacementValueProvider()) {
    this.keepsPartialValues =
      provider.partialValueForStorage !== ReplacementValueProvider.prototype.partialValueForStorage;
  }

  partialOf(rule: ValueRule, layer: Layer, description: Description, clear: unknown): Uint8Array | undefined {
    if (!this.keepsPartialValues && typeof layer.replacement !== 'object') return undefined;
    const partial = this.providerOf(layer).partialValueForStorage(fieldOf(rule, layer, description), clear);
    return partial?.length ? partial : undefined;
  }

  replacementOf(rule: ValueRule, layer: Layer, description: Description): unknown {
    const { partial } = description;
    return this.providerOf(layer).replacementValue(
      fieldOf(rule, layer, description),
      partial && asBuffer(partial),
    );
  }

  /** If the clear value is just what erasure leaves of this field, the description that brings it back. */
  describeAsReplacement(
    rule: ValueRule,
    layer: Layer,
    description: Description,
    clear: unknown,
  ): Description | undefined {
    const { kind, depth, typeName, typeRevision } = description;
    return [this.partialOf(rule, layer, description, clear), undefined]
      .map((partial) => ({ kind, depth, typeName, typeRevision, partial }))
      .find((candidate) => isDeepStrictEqual(this.replacementOf(rule, layer, candidate), clear));
  }

  private providerOf({ replacement }: Layer): ReplacementValueProvider {
    return replacement instanceof ReplacementValueProvider ? replacement : this.provider;
  }
}

export function fieldOf(
  { owner, property }: ValueRule,
  { group, replacement }: Layer,
  { kind, typeName }: Description,
): PersonalField {
  const valueType = kind === Kind.Serialized ? (typeName ?? '') : kind === Kind.Bytes ? 'bytes' : 'string';
  return { owner, property, group, replacement, valueType };
}
