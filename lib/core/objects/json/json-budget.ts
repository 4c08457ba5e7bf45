import { isUint8Array } from 'node:util/types';
import { isObject } from '../../../support/values';
import { checkMembers, checkSize, MAX_STORED_BYTES, MAX_VALUE_BYTES } from '../../limits';

/** What a value costs in memory while it is converted, however short its JSON is. */
const BYTES_OF_A_NODE = 16;
const LEAST_GROWTH_OF_AN_ESCAPE = 3;
// eslint-disable-next-line no-control-regex -- These are the characters that JSON writes as \u0000.
const LONG_ESCAPES = /[\0-\x07\x0b\x0e-\x1f]|\p{Surrogate}/gu;

/**
 * Stops a conversion as soon as its JSON is sure to be past the limits, before that JSON is built. References to one
 * object are written out each time, so a small graph can multiply without end.
 */
export class JsonBudget {
  private nodes = 0;
  private objects = 0;
  private bytes = 0;
  private readonly mostBytes: number;

  /** A whole object may hold several fields, which are ciphertext by then. */
  constructor(
    private readonly label: string,
    private readonly isOneField: boolean,
  ) {
    this.mostBytes = isOneField ? MAX_VALUE_BYTES : MAX_STORED_BYTES;
  }

  add(value: unknown): void {
    checkSize(++this.nodes * BYTES_OF_A_NODE, MAX_STORED_BYTES, this.label);
    if (typeof value === 'string') this.addText(value);
    else if (isUint8Array(value)) this.addBytes((value.length * 4) / 3);
    else if (typeof value === 'number') this.addBytes(String(value).length);
    if (this.isOneField && isObject(value)) checkMembers(++this.objects, this.label);
    // A sparse array is long without taking any memory.
    if (Array.isArray(value)) checkSize(value.length * BYTES_OF_A_NODE, MAX_STORED_BYTES, this.label);
  }

  addText(text: string): void {
    // The length comes first, since the other measures make V8 lay the whole string out.
    this.addBytes(text.length);
    this.addBytes(Buffer.byteLength(text) - text.length);
    for (LONG_ESCAPES.lastIndex = 0; LONG_ESCAPES.test(text);) this.addBytes(LEAST_GROWTH_OF_AN_ESCAPE);
  }

  private addBytes(count: number): void {
    checkSize((this.bytes += count), this.mostBytes, this.label);
  }
}
