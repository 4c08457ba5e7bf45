import pkcs11js, { type Handle } from 'pkcs11js';
import type { Session } from './session';
import { mergeBodies, supersedes } from './twin-records';

const { CKA_APPLICATION, CKA_CLASS, CKA_LABEL, CKA_VALUE, CKO_DATA } = pkcs11js;

const CLAIM = 'nestjs-gdpr claim';
/** A claim that has been seen for this long is a crashed writer's. */
const ABANDONED_AFTER_MS = 6000;

export interface TokenRow {
  readonly revision: number;
  readonly body: string;
}

interface Version extends TokenRow {
  readonly object: Handle;
  readonly isClaim: boolean;
  /** Tells one claim from another with the same content. */
  readonly nonce: string;
}

/**
 * Rows with compare-and-set, kept as data objects. PKCS#11 has no unique constraint, so a writer creates a
 * claim, looks for rivals, and withdraws if it sees any. Of two writers at least one sees the other.
 */
export class TokenRows {
  private readonly claimsFirstSeen = new Map<string, number>();

  constructor(private readonly session: Session) {}

  read(name: string): TokenRow | undefined {
    const stored = newestFirst(this.versionsOf(name));
    if (stored.length === 0) return undefined;
    const bodies = stored.map(({ body }) => body);
    return { revision: stored[0].revision, body: bodies.length === 1 ? bodies[0] : mergeBodies(bodies) };
  }

  namesOf(kind: string): string[] {
    const objects = this.session.find([
      { type: CKA_CLASS, value: CKO_DATA },
      { type: CKA_LABEL, value: kind },
    ]);
    return objects.flatMap(
      (object) => this.session.attributes(object, [CKA_APPLICATION])?.[0].toString() ?? [],
    );
  }

  /**
   * Stores the row if the present one has the revision before it. After `'contested'`, try again.
   * A token may be slow to show a rival's claim, so one that must have no twin stands for `settleMs` first.
   */
  write(name: string, kind: string, row: TokenRow, settleMs: number): 'stored' | 'outdated' | 'contested' {
    const { api, handle } = this.session;
    const started = performance.now();
    const nonce = crypto.randomUUID();
    const claim = api.C_CreateObject(handle, [
      { type: CKA_CLASS, value: CKO_DATA },
      { type: pkcs11js.CKA_TOKEN, value: true },
      { type: pkcs11js.CKA_PRIVATE, value: true },
      { type: pkcs11js.CKA_MODIFIABLE, value: true },
      { type: CKA_LABEL, value: CLAIM },
      { type: CKA_APPLICATION, value: name },
      {
        type: CKA_VALUE,
        value: Buffer.from(JSON.stringify({ revision: row.revision, body: row.body, nonce })),
      },
    ]);
    pause(settleMs);
    const others = this.versionsOf(name).filter((version) => version.nonce !== nonce);
    const rivals = others.filter(({ isClaim }) => isClaim);
    const isOutdated = (newestFirst(others).at(0)?.revision ?? 0) !== row.revision - 1;
    if (isOutdated || rivals.length > 0) {
      this.session.destroy(claim);
      this.removeAbandoned(rivals);
      if (!isOutdated) pause(settleMs * (1 + 2 * Math.random()));
      return isOutdated ? 'outdated' : 'contested';
    }
    api.C_SetAttributeValue(handle, claim, [{ type: CKA_LABEL, value: kind }]);
    // So slow a writer may have been taken for crashed, and must not report success.
    if (performance.now() - started > ABANDONED_AFTER_MS / 2)
      throw new Error('the token took too long to store a record');
    for (const { object, body } of others) if (supersedes(row.body, body)) this.session.destroy(object);
    return 'stored';
  }

  private removeAbandoned(claims: readonly Version[]): void {
    const now = performance.now();
    for (const [nonce, seenAt] of this.claimsFirstSeen)
      if (now - seenAt > 100 * ABANDONED_AFTER_MS) this.claimsFirstSeen.delete(nonce);
    for (const { nonce, object } of claims) {
      const seenAt = this.claimsFirstSeen.get(nonce) ?? now;
      this.claimsFirstSeen.set(nonce, seenAt);
      if (now - seenAt > ABANDONED_AFTER_MS) this.session.destroy(object);
    }
  }

  private versionsOf(name: string): Version[] {
    for (let attempt = 0; attempt < 100; attempt++) {
      const objects = this.session.find([
        { type: CKA_CLASS, value: CKO_DATA },
        { type: CKA_APPLICATION, value: name },
      ]);
      const versions = objects.map((object): Version | undefined => {
        const [label, value] = this.session.attributes(object, [CKA_LABEL, CKA_VALUE]) ?? [];
        return value?.length
          ? { ...(JSON.parse(value.toString()) as Version), object, isClaim: label.toString() === CLAIM }
          : undefined;
      });
      // One that went away meanwhile may have a successor that the search missed.
      if (versions.every((version) => version !== undefined)) return versions;
    }
    throw new Error('a record on the token keeps changing, or is empty');
  }
}

function pause(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

function newestFirst(versions: readonly Version[]): Version[] {
  return versions
    .filter(({ isClaim }) => !isClaim)
    .sort((a, b) => b.revision - a.revision || a.nonce.localeCompare(b.nonce));
}
