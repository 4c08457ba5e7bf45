import pkcs11js, { type Handle, type PKCS11, type Template } from 'pkcs11js';
import type { Pkcs11Options } from './token-options';

const { CKF_OS_LOCKING_OK, CKF_RW_SESSION, CKF_SERIAL_SESSION, CKU_USER } = pkcs11js;
const CKS_RW_USER_FUNCTIONS = 3;

const SESSION_LOST =
  /SESSION_HANDLE_INVALID|SESSION_CLOSED|USER_NOT_LOGGED_IN|DEVICE_REMOVED|TOKEN_NOT_PRESENT|CRYPTOKI_NOT_INITIALIZED/;
const OBJECT_GONE = /(OBJECT|KEY)_HANDLE_INVALID/;
/** After these, the session may be left in the middle of an operation. */
const DEVICE_FAULT = /GENERAL_ERROR|FUNCTION_FAILED|DEVICE_ERROR|DEVICE_MEMORY|HOST_MEMORY|OPERATION_ACTIVE/;

/** The options are wrong, the PIN in particular, or no token has the label, which may pass. */
export type Problem = 'options' | 'pin' | 'absent';

/** A failure whose message tells the user what to check. */
export class SetupError extends Error {
  constructor(
    message: string,
    readonly problem: Problem = 'options',
  ) {
    super(message);
  }
}

export function isOutage(error: unknown): boolean {
  return hasCode(error, SESSION_LOST) || hasCode(error, DEVICE_FAULT);
}

export function hasCode(error: unknown, pattern: RegExp): boolean {
  return error instanceof Error && pattern.test(error.message);
}

/** One logged-in session. Its calls block, so it lives on a worker thread. */
export class Session {
  readonly api: PKCS11 = new pkcs11js.PKCS11();
  private opened?: Handle;
  private isPinProven = false;
  /** Trying a refused PIN again would lock the token. */
  private refusal?: SetupError;

  constructor(readonly options: Pkcs11Options) {
    try {
      this.api.load(options.library);
    } catch (error) {
      throw new SetupError(
        `The PKCS#11 library cannot be loaded (${(error as Error).message}). Check the option library.`,
      );
    }
  }

  get handle(): Handle {
    return (this.opened ??= this.logIn());
  }

  /** Returns whether this call was the one that initialized the library for the process. */
  initialize(): boolean {
    const didInitialize = tolerating(/ALREADY_INITIALIZED/, () => {
      this.api.C_Initialize({ flags: CKF_OS_LOCKING_OK });
      return true;
    });
    return didInitialize ?? false;
  }

  /** Logs in. A token does not look at the PIN if the process is already logged in, and then this gives false. */
  provePin(): boolean {
    this.opened ??= this.logIn();
    return this.isPinProven;
  }

  /** Runs the work, and once more in a new session if the token has dropped this one. */
  withRecovery<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (isOutage(error)) this.close();
      if (!hasCode(error, SESSION_LOST)) throw error;
      return work();
    }
  }

  /** Neither logs out nor finalizes: both would hit every other user of the library in this process. */
  close(): void {
    const { opened } = this;
    this.opened = undefined;
    if (opened) tolerating(/CKR_/, () => this.api.C_CloseSession(opened));
  }

  find(template: Template): Handle[] {
    const { api, handle } = this;
    const found: Handle[] = [];
    api.C_FindObjectsInit(handle, template);
    try {
      for (let page = api.C_FindObjects(handle, 256); page.length > 0; page = api.C_FindObjects(handle, 256))
        found.push(...page);
    } finally {
      api.C_FindObjectsFinal(handle);
    }
    // After a logout anywhere in the process, a search finds no private object and reports nothing.
    if (api.C_GetSessionInfo(handle).state !== CKS_RW_USER_FUNCTIONS)
      throw new Error('CKR_USER_NOT_LOGGED_IN');
    return found;
  }

  /** Gives `undefined` if the object has been destroyed meanwhile. */
  attributes(object: Handle, types: readonly number[]): Buffer[] | undefined {
    const template = types.map((type) => ({ type }));
    return tolerating(OBJECT_GONE, () =>
      this.api.C_GetAttributeValue(this.handle, object, template).map(({ value }) => value),
    );
  }

  destroy(object: Handle): void {
    tolerating(OBJECT_GONE, () => this.api.C_DestroyObject(this.handle, object));
  }

  private logIn(): Handle {
    const { api, options } = this;
    if (this.refusal) throw this.refusal;
    this.initialize();
    const slots = api
      .C_GetSlotList(true)
      .filter((slot) => api.C_GetTokenInfo(slot).label.trim() === options.tokenLabel);
    if (slots.length !== 1)
      throw new SetupError(
        `${slots.length} tokens have the label "${options.tokenLabel}". Check the option tokenLabel, and that the token is there.`,
        slots.length === 0 ? 'absent' : 'options',
      );
    const handle = api.C_OpenSession(slots[0], CKF_SERIAL_SESSION | CKF_RW_SESSION);
    try {
      tolerating(/ALREADY_LOGGED_IN/, () => {
        api.C_Login(handle, CKU_USER, options.pin);
        this.isPinProven = true;
      });
      return handle;
    } catch (error) {
      api.C_CloseSession(handle);
      if (!hasCode(error, /CKR_PIN_/)) throw error;
      this.refusal = new SetupError(
        `The token refused the PIN (${(error as Error).message}). Check the option pin.`,
        'pin',
      );
      throw this.refusal;
    }
  }
}

function tolerating<T>(code: RegExp, call: () => T): T | undefined {
  try {
    return call();
  } catch (error) {
    if (hasCode(error, code)) return undefined;
    throw error;
  }
}
