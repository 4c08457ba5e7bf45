/** How to reach a PKCS#11 token. */
export interface Pkcs11Options {
  /** The path of the vendor's PKCS#11 library. */
  library: string;
  tokenLabel: string;
  /** The user PIN. */
  pin: string;
  /** How many sessions work at once, each on a thread of its own. Default 2. */
  sessions?: number;
  /** How long one call to the token may take. Default 10,000. */
  timeoutMs?: number;
}
