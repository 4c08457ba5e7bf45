import { invalidOption } from '../options';

const LONGEST_REASON = 1000;
/** Shorter ids turn up in any text by chance. */
const SHORTEST_ID_TO_HIDE = 5;

/** The reason is kept for ever, so it must not name the person. */
export function withoutIds(reason: string | undefined, ids: readonly string[]): string | undefined {
  if (reason === undefined) return undefined;
  if (typeof reason !== 'string' || reason.length > LONGEST_REASON) {
    throw invalidOption(`The reason must be a string of at most ${LONGEST_REASON} characters.`);
  }
  return ids
    .filter((id) => id.length >= SHORTEST_ID_TO_HIDE)
    .reduce(
      (text, id) => text.replace(new RegExp(id.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), 'gi'), '[subject]'),
      reason,
    );
}
