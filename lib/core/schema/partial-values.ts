import { isDate } from 'node:util/types';
import { wholeNumber } from '../options';
import { type PersonalField, ReplacementValueProvider } from './replacement-value-provider';

const ISO_DATE = /^(\d{4})-\d\d-\d\d/;

class KeepYear extends ReplacementValueProvider {
  override partialValueForStorage(_field: PersonalField, value: unknown): Uint8Array | undefined {
    const year = isDate(value)
      ? value.getUTCFullYear()
      : Number(typeof value === 'string' ? ISO_DATE.exec(value)?.[1] : NaN);
    if (Number.isNaN(year)) return undefined;
    const bytes = Buffer.alloc(4);
    bytes.writeInt32BE(year);
    return bytes;
  }

  override replacementValue(field: PersonalField, partial: Buffer | undefined): unknown {
    if (partial?.length !== 4) return super.replacementValue(field, partial);
    const year = partial.readInt32BE();
    if (field.valueType === 'string') return `${String(year).padStart(4, '0')}-01-01`;
    return new Date(new Date(0).setUTCFullYear(year));
  }
}

class KeepLast extends ReplacementValueProvider {
  constructor(
    private readonly count: number,
    private readonly mask: string,
  ) {
    super();
  }

  override partialValueForStorage(_field: PersonalField, value: unknown): Uint8Array | undefined {
    if (typeof value !== 'string') return undefined;
    const characters = Array.from(value.slice(-2 * this.count - 2));
    // The end of a short value is all of it.
    return characters.length > this.count ? Buffer.from(characters.slice(-this.count).join('')) : undefined;
  }

  override replacementValue(field: PersonalField, partial: Buffer | undefined): unknown {
    if (field.valueType !== 'string') return super.replacementValue(field, partial);
    return this.mask + (partial?.toString() ?? '');
  }
}

/** After erasure, a `Date` or an ISO date string reads as 1 January of its year, in UTC. */
export function keepYear(): ReplacementValueProvider {
  return new KeepYear();
}

/** After erasure, a string reads as the mask and its last `count` characters, if it had more than that. */
export function keepLast(count: number, mask = '****'): ReplacementValueProvider {
  return new KeepLast(wholeNumber('count', count, 0), mask);
}
