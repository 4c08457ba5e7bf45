import { ConfigurationException, ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import type { KeyAdder, WantedKey } from '../state/key-adder';
import type { RetentionTerm } from '../store/key-record';
import type { KeySession } from './key-session';

/** A key whose end date has passed may be swept between being made and being read back. */
const MOST_ATTEMPTS = 10;

/** The retention keys that one operation writes with. */
export class RetentionNeeds {
  private readonly needs = new Map<string, { keyId: string; term: RetentionTerm }>();

  constructor(
    private readonly session: KeySession,
    private readonly adder: KeyAdder,
  ) {
    if (session.layout.keepsHistory) return;
    throw new ConfigurationException(
      ErrorCode.NotInAxonMode,
      `Retention needs several keys for a subject, which layout: 'axon' has no place for. Use the default layout.`,
    );
  }

  add(keyId: string, term: RetentionTerm): void {
    this.needs.set(`${term.until} ${term.overridesErasure} ${keyId}`, { keyId, term });
  }

  /** Call it once the session has its rings. It returns a promise only if a key must be made. */
  provide(): Promise<void> | undefined {
    const missing = this.missing();
    return missing.length > 0 ? this.make(missing) : undefined;
  }

  private async make(first: readonly WantedKey[]): Promise<void> {
    for (let attempt = 0, missing = first; missing.length > 0; attempt++, missing = this.missing()) {
      if (attempt === MOST_ATTEMPTS) {
        throw new KeyStoreUnavailableException(
          ErrorCode.KeyStoreUnavailable,
          'The retention keys of this call kept changing while it ran. Try again.',
        );
      }
      await this.adder.addOnce(missing);
      await this.session.reload(missing.map(({ keyId }) => keyId));
    }
  }

  private missing(): WantedKey[] {
    const missing: WantedKey[] = [];
    for (const { keyId, term } of this.needs.values()) {
      const ring = this.session.ringOf(keyId);
      if (ring && !ring.currentFor(term) && this.session.writeAccess(ring) === 'allowed')
        missing.push({ keyId, address: ring.address, prefixLength: ring.prefixLength, term });
    }
    return missing;
  }
}
