import { isList, isObject } from '../../support/values';
import { DataException, ErrorCode } from '../exceptions';

/** An object that has lost its class would otherwise pass as it is, with its values clear. */
export function requirePersonalData(
  target: unknown,
  valuesFound: number,
  isDecorated: (member: unknown) => boolean,
): void {
  const isNested = (value: unknown): value is Iterable<unknown> => isObject(value) && isList(value);
  const reached = new Set([target]);
  for (const value of reached) if (isNested(value)) for (const item of value) reached.add(item);
  const members = [...reached].filter((value) => !isNested(value));
  if (members.length === 0 || (valuesFound > 0 && members.every(isDecorated))) return;
  throw new DataException(
    ErrorCode.NoPersonalData,
    'No personal value was found in the target, or in one of its members. Decorate its class. If it is a plain ' +
      'object, as after spreading or mapping, pass the class as the option type.',
  );
}
