import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { type Problem, Session, SetupError } from './session';
import { TokenKeys } from './token-keys';
import type { Pkcs11Options } from './token-options';
import { TokenRows } from './token-rows';

/** What the main thread can ask of a session. */
export interface Operations {
  initialize: Session['initialize'];
  provePin: Session['provePin'];
  selfTest: TokenKeys['selfTest'];
  stop(finalizes: boolean): void;
  generateKey: TokenKeys['generate'];
  keyIds: TokenKeys['idsOf'];
  destroyKey: TokenKeys['destroy'];
  encrypt: TokenKeys['encrypt'];
  decrypt: TokenKeys['decrypt'];
  readRow: TokenRows['read'];
  rowNames: TokenRows['namesOf'];
  writeRow: TokenRows['write'];
}

export interface Request {
  readonly operation: keyof Operations;
  readonly parameters: unknown[];
}

export type Reply = { result: unknown } | { error: string; problem?: Problem };

function operationsOn(session: Session): Operations {
  const keys = new TokenKeys(session);
  const rows = new TokenRows(session);
  return {
    initialize: session.initialize.bind(session),
    provePin: session.provePin.bind(session),
    selfTest: keys.selfTest.bind(keys),
    stop(finalizes): void {
      session.close();
      if (finalizes) session.api.C_Finalize();
    },
    generateKey: keys.generate.bind(keys),
    keyIds: keys.idsOf.bind(keys),
    destroyKey: keys.destroy.bind(keys),
    encrypt: keys.encrypt.bind(keys),
    decrypt: keys.decrypt.bind(keys),
    readRow: rows.read.bind(rows),
    rowNames: rows.namesOf.bind(rows),
    writeRow: rows.write.bind(rows),
  };
}

const port = parentPort as MessagePort;
let session: Session | undefined;
let operations: Operations | undefined;

port.on('message', ({ operation, parameters }: Request) => {
  try {
    session ??= new Session(workerData as Pkcs11Options);
    const run = Reflect.get((operations ??= operationsOn(session)), operation) as (
      ...parameters: unknown[]
    ) => unknown;
    port.postMessage({ result: session.withRecovery(() => run(...parameters)) } satisfies Reply);
  } catch (error) {
    port.postMessage({
      error: (error as Error).message,
      problem: error instanceof SetupError ? error.problem : undefined,
    } satisfies Reply);
  }
});
