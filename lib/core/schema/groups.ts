import { declaredClasses } from './declarations';
import { invalidOption } from '../options';
import { effectiveDeclarationsOf } from './inheritance';

/** For an integration's option: a misspelt group would select nothing, and all data would go out clear. */
export function requireDeclaredGroups(groups: Iterable<string> | undefined): void {
  if (groups === undefined) return;
  const declared = new Set(
    declaredClasses()
      .flatMap(effectiveDeclarationsOf)
      .map(({ group = '' }) => group),
  );
  const names = [...groups];
  const unknown = names.find((name) => name !== '' && !declared.has(name));
  if (names.length > 0 && unknown === undefined) return;
  throw invalidOption(
    `The option groups ${unknown === undefined ? 'is empty' : `names "${unknown}", which no loaded class has`}. ` +
      `The default group is ''. Leave the option out to process all.`,
  );
}
