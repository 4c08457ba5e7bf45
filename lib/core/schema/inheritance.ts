import { carriedDeclarationsOf } from './class-transformer';
import { type Declaration, ownDeclarationsOf } from './declarations';
import { type Class, lineageOf } from '../../support/values';

/** Whether the class, a superclass or the source of a mapped type carries any of our decorators. */
export function isDecorated(type: Class): boolean {
  return lineageOf(type).some((at) => ownDeclarationsOf(at) || carriedDeclarationsOf(at).length > 0);
}

/** The declarations that apply to a class, without those that a subclass overrides. */
export function effectiveDeclarationsOf(type: Class): Declaration[] {
  let effective: Declaration[] = [];
  for (const ancestor of lineageOf(type)) {
    const carried = carriedDeclarationsOf(ancestor);
    const origins = [...new Set(carried.map(({ origin }) => origin))];
    origins.sort((a, b) => lineageOf(a).length - lineageOf(b).length);
    const levels = origins.map((source) => carried.filter(({ origin }) => origin === source));
    for (const level of [...levels, ownDeclarationsOf(ancestor)?.properties ?? []]) {
      effective = [...effective.filter((old) => !level.some((next) => overrides(next, old))), ...level];
    }
  }
  return effective;
}

function overrides(next: Declaration, old: Declaration): boolean {
  if (next.kind !== 'DataSubjectId') {
    // A side of a map that the subclass does not mention stays protected.
    const isSameSide = next.scope === old.scope || next.scope === 'both' || !next.scope || !old.scope;
    return old.kind !== 'DataSubjectId' && next.property === old.property && isSameSide;
  }
  if (old.kind !== 'DataSubjectId' || (next.group ?? '') !== (old.group ?? '')) return false;
  return next.scope === old.scope && (next.scope === undefined || next.property === old.property);
}
