import { setTimeout as sleep } from 'node:timers/promises';
import { invalidOption } from '../options';
import type { EngineRuntime } from './engine-runtime';
import { IndexRegistry } from './erasure/index-registry';
import { type HeaderFields, ROTATION_STEPS } from './state/header-fields';
import { newSecret } from './state/store-secrets';

/**
 * Takes the store's header through a rotation of the index secret. Each step works beside the one before it, and
 * lasts until every instance has left that one. So the application can stay in any step, as it does after a crash.
 *
 * - `announced`: look-ups try both secrets, and writes still end with the old one.
 * - `switched`: writes end with the new one.
 * - `moving`: nobody writes old tokens any more, so the tables can be moved.
 */
export class IndexRotator {
  private readonly registry: IndexRegistry;
  /** Tells this rotation from a later one. */
  private secretId?: string;

  constructor(private readonly keys: EngineRuntime) {
    this.registry = new IndexRegistry(keys.header);
  }

  /** Starts a rotation or joins the one under way. `settleMs` is for statements that are on their way at each step. */
  async reachMoving(settleMs: number, signal: AbortSignal | undefined): Promise<void> {
    const { header, staleness } = this.keys;
    await this.keys.beginSession();
    await header.update(async (present) => {
      if (present.indexRotation?.step) return undefined;
      const secrets = { ...(await header.loadSecrets()), nextIndex: newSecret() };
      return { secret: await header.replacementFor(present, secrets), indexRotation: { step: 'announced' } };
    });
    this.secretId = header.fields.secret.id;
    for (let at = 0; at < ROTATION_STEPS.length - 1; at++) {
      const isAtStep = ({ indexRotation }: HeaderFields): boolean =>
        indexRotation?.step === ROTATION_STEPS[at];
      if (!isAtStep(header.fields)) continue;
      await staleness.untilEveryoneKnows();
      await sleep(settleMs, undefined, { signal }).catch(() => signal?.throwIfAborted());
      await this.update((present) =>
        isAtStep(present) ? { indexRotation: { step: ROTATION_STEPS[at + 1] } } : undefined,
      );
    }
    await header.loadSecrets();
  }

  /** Notes that these tables hold no old token. Returns how many tables of other applications may still hold some. */
  async noteMoved(tables: readonly string[]): Promise<number> {
    const ids = tables.map((name) => this.registry.idOf(name));
    let moved = new Set<string>();
    await this.update(({ indexRotation }) => {
      moved = new Set([...(indexRotation?.movedTables ?? []), ...ids]);
      const movedTables = this.registry.idsWithTokens.filter((id) => moved.has(id));
      return { indexRotation: { ...indexRotation, movedTables } };
    });
    return this.registry.idsWithTokens.filter((id) => !moved.has(id)).length;
  }

  async destroyOldSecret(): Promise<void> {
    const { header } = this.keys;
    await this.update(async (present) => {
      const { work, index, nextIndex = index } = await header.loadSecrets();
      return { secret: await header.replacementFor(present, { work, index: nextIndex }), indexRotation: {} };
    });
    await header.loadSecrets();
  }

  private update(change: Parameters<EngineRuntime['header']['update']>[0]): Promise<void> {
    return this.keys.header.update((present) => {
      if (present.secret.id === this.secretId && present.indexRotation?.step) return change(present);
      throw invalidOption('Another run has finished this rotation of the index secret. Run one at a time.');
    });
  }
}
