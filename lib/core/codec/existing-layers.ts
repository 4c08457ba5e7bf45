import { DataException, ErrorCode } from '../exceptions';
import type { Description } from './formats/payload';
import type { Format } from './formats/recognize';
import type { KeySession } from '../keys/cache/key-session';
import { InnerLayers } from './inner-layers';
import type { PersonalValue } from './personal-value';
import { includesGroup } from '../schema/subjects';
import type { Settings } from './settings';
import type { Opening, UnsealListener } from './unseal';

/**
 * Before encrypting, finds out which layers a value already has. Only a value that authenticates under its
 * subject's key, or names one of its destroyed generations, has any. All else is text that a user typed.
 */
export class ExistingLayers implements UnsealListener {
  readonly inner: InnerLayers;

  constructor(
    private readonly keys: KeySession,
    private readonly settings: Settings,
  ) {
    this.inner = new InnerLayers(keys, settings);
  }

  opened(opening: Opening, data: Buffer, start: number, end: number): void {
    markEncrypted(opening.value, opening.layer, opening.about);
    this.inner.add(opening, data, start, end);
  }

  erased(value: PersonalValue, layer: number, about: Description): void {
    markEncrypted(value, layer, about);
    value.isErased = true;
  }

  unknownKey(value: PersonalValue, about: Description, format: Format): void {
    const { rule, keyIds } = value;
    if (format === 'axon') {
      // That format names no generation, so any erasure of the subject explains it.
      const layer = keyIds.findLastIndex((keyId) =>
        this.keys.layout.mayHaveBeenErased(this.keys.ringOf(keyId)),
      );
      if (layer >= 0) return this.erased(value, layer, about);
    }
    // An earlier call may have added an inner layer with a key id that this one lacks. More goes around it.
    const firstSelected = rule.layers.findIndex(({ group }) => includesGroup(this.settings.groups, group));
    const inner = keyIds.slice(0, firstSelected).lastIndexOf(undefined);
    if (inner >= 0 && about.depth <= inner) markEncrypted(value, inner, about);
    else this.clear(value);
  }

  damaged(value: PersonalValue): void {
    this.clear(value);
  }

  clear(value: PersonalValue): void {
    const { storage, label } = value.rule;
    if (storage && value.isStored) {
      throw new DataException(
        ErrorCode.BadCiphertext,
        `The storage field ${storage.property} of ${label} holds something other than its subject's ciphertext. ` +
          `Set ${value.rule.property}, and leave the storage field alone.`,
      );
    }
    value.layersAround = 0;
  }
}

function markEncrypted(value: PersonalValue, layer: number, { depth }: Description): void {
  value.layersAround = layer + 1;
  value.depth = depth + 1;
}
