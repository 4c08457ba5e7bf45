import { DataException, ErrorCode } from './exceptions';

export const MAX_VALUE_BYTES = 64 * 1024 * 1024;
export const MAX_DEPTH = 1000;
/** So many encrypted members still fit a heap of 512 MB. */
const MAX_MEMBERS = 1_000_000;

/** Each layer of text grows by a third, so stored values may be larger than clear ones. */
export const MAX_STORED_BYTES = 4 * MAX_VALUE_BYTES;

export function checkDepth(depth: number, label: string): void {
  if (depth <= MAX_DEPTH) return;
  throw new DataException(
    ErrorCode.LimitExceeded,
    `${label} is nested more than ${MAX_DEPTH} levels deep, or contains itself. Flatten it.`,
  );
}

export function checkSize(bytes: number, limit: number, label: string): void {
  if (bytes <= limit) return;
  throw new DataException(
    ErrorCode.LimitExceeded,
    `${label} is larger than ${limit / 1024 / 1024} MiB. Split it, or store it outside the object.`,
  );
}

export function checkMembers(count: number, label: string): void {
  if (count <= MAX_MEMBERS) return;
  throw new DataException(
    ErrorCode.LimitExceeded,
    `${label} has more than ${MAX_MEMBERS.toLocaleString('en')} members. Split it, or store it outside the object.`,
  );
}
