import { DataException } from '../exceptions';
import type { Description } from './formats/payload';
import type { Format } from './formats/recognize';
import type { KeySession } from '../keys/cache/key-session';
import type { PersonalValue } from './personal-value';
import { Decryption } from './decryption';
import { isInRefusedFormat } from './readable-formats';
import { hasDeclaredTerm } from './retention-terms';
import type { Settings } from './settings';
import type { Opening } from './unseal';

/**
 * What is wrong with a stored value. `'outdated'` means another format or an older key generation, and `'old-keys'`
 * that it is under an earlier prefix, lacks a layer, or has another end date than its retention calls for.
 */
export type Finding = 'unreadable' | 'plaintext' | 'legacy' | 'outdated' | 'old-keys';

/** A decryption that notes what it meets, and goes on past a value that cannot be read. */
export class Inspection extends Decryption {
  constructor(
    keys: KeySession,
    settings: Settings,
    private readonly findings: Map<PersonalValue, Finding>,
  ) {
    super(keys, { ...settings, rejectsPlaintext: false });
  }

  override run(values: readonly PersonalValue[]): Promise<void> {
    for (const value of values) this.findings.delete(value);
    return super.run(values);
  }

  override opened(opening: Opening, data: Buffer, start: number, end: number): void {
    const { value, layer, about, key, format, isFormer } = opening;
    const ring = this.ringOf(opening);
    const term = ring?.termOf(key.generation);
    // What has outlived an erasure stays under its key until its end.
    const isRetained = ring?.isRetained(key.generation) === true;
    const current = term ? ring?.currentFor(term) : ring?.current;
    const isCurrent =
      isRetained || (format === this.settings.format && key.generation === current?.generation);
    // `depth` counts the layers inside this one, so only a value with none shows here which it lacks.
    const lacksLayer = value.rule.layers.some(
      (_layer, at) =>
        this.isSelected(value, at) &&
        (at < layer ? about.depth === 0 : at > layer && at < value.layersAround),
    );
    this.noting(value, () => {
      if (isFormer || lacksLayer || !(isRetained || hasDeclaredTerm(value, layer, term)))
        this.findings.set(value, 'old-keys');
      else if (!isCurrent && !this.findings.has(value)) this.findings.set(value, 'outdated');
      super.opened(opening, data, start, end);
    });
  }

  override erased(value: PersonalValue, layer: number, about: Description, isFormer = false): void {
    if (isFormer) this.findings.set(value, 'old-keys');
    else if (this.isLeavingAxon(value)) {
      // Without a known erasure its key may still turn up, so the value must not be overwritten.
      value.isPresumedErased = !this.keys.layout.mayHaveBeenErased(this.keys.ringOf(value.keyIds[layer]));
      if (!value.isPresumedErased && !this.findings.has(value)) this.findings.set(value, 'outdated');
    }
    value.erasure = { layer, about };
    super.erased(value, layer, about);
  }

  override unknownKey(value: PersonalValue, about: Description, format: Format): void {
    this.noting(value, () => super.unknownKey(value, about, format));
  }

  override damaged(value: PersonalValue): void {
    this.findings.set(value, 'unreadable');
  }

  override clear(value: PersonalValue): void {
    if (value.value === value.original) this.findings.set(value, 'plaintext');
    super.clear(value);
  }

  /** Indexes and new ciphertext are made from what an inspection reads, so it reads a restricted value too. */
  protected override withhold(value: PersonalValue): boolean {
    value.isRestricted = true;
    return false;
  }

  /** An inspection is about what is stored, so a clear value stays as it is. */
  protected override followKeysOf(): Promise<void> {
    return Promise.resolve();
  }

  protected override refuseFormat(value: PersonalValue): void {
    this.damaged(value);
  }

  protected override async handleNotOurs(value: PersonalValue): Promise<void> {
    try {
      await super.handleNotOurs(value);
      if (value.value !== value.original) this.findings.set(value, 'legacy');
    } catch (error) {
      this.noteFailure(value, error);
    }
  }

  private isLeavingAxon(value: PersonalValue): boolean {
    const isDefault = this.settings.format === 'default' && this.keys.layout.keepsHistory;
    return isDefault && isInRefusedFormat(value, ['axon']);
  }

  private noting(value: PersonalValue, step: () => void): void {
    try {
      step();
    } catch (error) {
      this.noteFailure(value, error);
    }
  }

  private noteFailure(value: PersonalValue, error: unknown): void {
    if (!(error instanceof DataException)) throw error;
    this.damaged(value);
  }
}
