import { ok } from 'node:assert';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type CryptoEngine,
  type CryptoEngineOptions,
  DataSubjectId,
  FieldEncrypter,
  KeyService,
  PersonalData,
} from '../../core';
import { storeAccessOf } from '../../core/spi';

const MAX_STALENESS_MS = 100;
/** The default format, or Axon's padded Base64. */
const CIPHERTEXT = /^(gdpr2:[\w-]{40,}|[A-Za-z0-9+/]{40,}={0,2})$/;

/** The engine to check. */
export interface ConformanceTarget {
  /** Each call gives a new engine, with these options, on the same store. The checks close it. */
  createEngine(options: CryptoEngineOptions): CryptoEngine | Promise<CryptoEngine>;
  /** Makes the store unreachable, and returns what ends that. Without it, outages are not checked. */
  startOutage?(): (() => unknown) | Promise<() => unknown>;
  /** `'axon'` leaves out the checks that need tombstones or a ledger. */
  layout?: 'default' | 'axon';
}

export const ERASED = '[erased]';
export const PREFIX = 'conformance-';

let isNoteDecorated = false;

/** Decorated on first use, so that importing the suite adds nothing to an application's classes. */
class ConformanceNote {
  constructor(
    readonly subject: string,
    readonly text: string,
  ) {}
}

class PrefixedNote extends ConformanceNote {}

/** One instance of an application. */
export class Instance {
  readonly keys: KeyService;

  constructor(readonly engine: CryptoEngine) {
    this.keys = new KeyService(engine);
  }

  write(subject: string, text: string, format?: 'axon'): Promise<string> {
    return this.encrypt(new ConformanceNote(subject, text), format);
  }

  writeWithPrefix(subject: string, text: string): Promise<string> {
    return this.encrypt(new PrefixedNote(subject, text));
  }

  /** Plaintext reads back as itself, so a check that only wrote and read would pass with no encryption at all. */
  private async encrypt(note: ConformanceNote, format?: 'axon'): Promise<string> {
    const { text } = note;
    const { text: stored } = await new FieldEncrypter(this.engine, { format }).encrypt(note);
    ok(stored !== text && CIPHERTEXT.test(stored), 'A write gave something other than ciphertext.');
    return stored;
  }

  async read(subject: string, stored: string): Promise<string> {
    return (await new FieldEncrypter(this.engine).decrypt(new ConformanceNote(subject, stored))).text;
  }
}

/** What one check works with. */
export class Trial {
  readonly subject = randomUUID();
  private readonly engines: CryptoEngine[] = [];

  constructor(readonly target: ConformanceTarget) {
    if (isNoteDecorated) return;
    isNoteDecorated = true;
    DataSubjectId()(ConformanceNote.prototype, 'subject');
    DataSubjectId({ prefix: PREFIX })(PrefixedNote.prototype, 'subject');
    PersonalData({ replacement: ERASED })(ConformanceNote.prototype, 'text');
  }

  async instance(options: CryptoEngineOptions = {}): Promise<Instance> {
    const engine = await this.target.createEngine({ maxStalenessMs: MAX_STALENESS_MS, ...options });
    this.engines.push(engine);
    await engine.open();
    return new Instance(engine);
  }

  async untilStale(): Promise<void> {
    await sleep(MAX_STALENESS_MS + 20);
  }

  async duringOutage(work: () => Promise<void>): Promise<void> {
    const end = await this.target.startOutage?.();
    try {
      await work();
    } finally {
      await end?.();
    }
  }

  /** An engine that no other can share a store with, such as one in memory, is the target's to keep. */
  async end(): Promise<void> {
    for (const engine of this.engines) if (!storeAccessOf(engine).store.isExclusive) await engine.close();
  }
}
