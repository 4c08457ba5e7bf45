import { DataException, ErrorCode } from '../exceptions';
import type { KeySession } from '../keys/cache/key-session';
import { includesGroup } from '../schema/subjects';
import type { Description } from './formats/payload';
import { valueOf } from './payloads';
import { PersonalValue } from './personal-value';
import type { Settings } from './settings';
import { looksEncrypted, type Opening, Unsealer, type UnsealListener } from './unseal';

/**
 * Looks inside ciphertext that may lack a layer. Layers can only be put around a value, so an encryption that passed
 * over such a value would leave it readable after the erasure of the inner layer's subject.
 */
export class InnerLayers implements UnsealListener {
  private doubtful: PersonalValue[] = [];

  constructor(
    private readonly keys: KeySession,
    private readonly settings: Settings,
  ) {}

  /** Takes note of what is inside a layer that was opened. */
  add({ value, layer, about, format }: Opening, data: Buffer, start: number, end: number): void {
    // Only the default format says how many layers are inside.
    if (layer === 0 || (format === 'default' && about.depth >= layer)) return;
    const content = valueOf(value, about, data, start, end, this.settings.serializer);
    const inner = new PersonalValue(value.rule, value.keyIds, content, value.isBinary);
    inner.layersAround = layer;
    if (!this.wantsAnyAbove(inner, -1)) return;
    if (looksEncrypted(inner) && (format === 'axon' || about.depth > 0)) this.doubtful.push(inner);
    else this.clear(inner);
  }

  /** Throws if a layer that is being processed is missing. It returns a promise only if it has to look. */
  check(): Promise<void> | undefined {
    const { keys, settings, doubtful } = this;
    if (doubtful.length === 0) return undefined;
    this.doubtful = [];
    return new Unsealer(keys, settings.backend, undefined, this).run(doubtful).then(() => this.check());
  }

  opened(opening: Opening, data: Buffer, start: number, end: number): void {
    this.requireNoneAbove(opening.value, opening.layer);
    this.add(opening, data, start, end);
  }

  /** Nothing inside an erased layer can be read again. */
  erased(): void {}

  unknownKey(value: PersonalValue, _about: Description, format: string): void {
    // The Axon format cannot tell an erased key from another's.
    const mayBeErased = value.keyIds.some((keyId) =>
      this.keys.layout.mayHaveBeenErased(this.keys.ringOf(keyId)),
    );
    if (format !== 'axon' || !mayBeErased) this.clear(value);
  }

  damaged(value: PersonalValue): void {
    this.clear(value);
  }

  clear(value: PersonalValue): void {
    this.requireNoneAbove(value, -1);
  }

  private requireNoneAbove(value: PersonalValue, layer: number): void {
    if (!this.wantsAnyAbove(value, layer)) return;
    throw new DataException(
      ErrorCode.MissingLayer,
      `${value.rule.label} is encrypted with an outer layer, and lacks an inner one that cannot be slipped under it. ` +
        `Decrypt it and encrypt it again, or run the backfill.`,
    );
  }

  private wantsAnyAbove({ rule, layersAround }: PersonalValue, layer: number): boolean {
    return rule.layers
      .slice(layer + 1, layersAround)
      .some(({ group }) => includesGroup(this.settings.groups, group));
  }
}
