import { exposedNameOf, typeHintOf } from './class-transformer';
import {
  type DataDeclaration,
  declarationCount,
  declaredClasses,
  type SubjectDeclaration,
} from './declarations';
import { type Class, classOf } from '../../support/values';
import { designTypeOf, isBytesType } from './design-type';
import { effectiveDeclarationsOf, isDecorated } from './inheritance';
import { checkPlacement, coversSide, type Side, storageFieldOf } from './placement-rules';
import type { ClassPlan, PropertyPlan, SubjectRule, Treatment, ValueRule } from './plan';

let plans = new WeakMap<Class, ClassPlan | null>();
let compiledAt = 0;

/** The class's plan, compiled on first use, or `undefined` if it has none of our decorators. */
export function planOf(type: Class | undefined): ClassPlan | undefined {
  if (typeof type !== 'function') return undefined;
  if (compiledAt !== declarationCount()) {
    plans = new WeakMap();
    compiledAt = declarationCount();
  }
  let plan = plans.get(type);
  if (plan === undefined) {
    plan = isDecorated(type) ? compile(type) : null;
    plans.set(type, plan);
  }
  return plan ?? undefined;
}

export function planOfInstance(value: object): ClassPlan | undefined {
  return planOf(classOf(value));
}

/** Throws for the first misplaced decorator in any class that is loaded. */
export function checkLoadedClasses(): void {
  declaredClasses().forEach(planOf);
}

function compile(owner: Class): ClassPlan {
  const declarations = effectiveDeclarationsOf(owner);
  checkPlacement(owner, declarations);
  const subjects = declarations.filter((declaration) => declaration.kind === 'DataSubjectId');
  const data = declarations.filter((declaration) => declaration.kind !== 'DataSubjectId');
  return {
    type: owner,
    subjects: subjects.filter(({ scope }) => !scope).map((subject) => subjectRule(owner, subject)),
    properties: [...new Set(data.map(({ property }) => property))].map((name) =>
      propertyPlan(
        owner,
        data.filter(({ property }) => property === name),
        subjects.filter(({ property }) => property === name),
      ),
    ),
  };
}

function locate(
  owner: Class,
  property: string,
): Pick<PropertyPlan, 'owner' | 'property' | 'label' | 'exposedName'> {
  return { owner, property, label: `${owner.name}.${property}`, exposedName: exposedNameOf(owner, property) };
}

function subjectRule(owner: Class, { property, group = '', prefix = '' }: SubjectDeclaration): SubjectRule {
  return { ...locate(owner, property), group, prefix };
}

function propertyPlan(
  owner: Class,
  data: DataDeclaration[],
  keySubjects: SubjectDeclaration[],
): PropertyPlan {
  const [first] = data;
  const treat = (side: Side): Treatment => {
    const covering = data.filter((declaration) => coversSide(declaration, side));
    if (covering.length === 0) return undefined;
    return covering[0].kind === 'DeepPersonalData' ? 'deep' : valueRule(owner, covering);
  };
  return {
    ...locate(owner, first.property),
    values: treat('value'),
    keys: treat('key'),
    scope: first.scope,
    keySubjects: keySubjects.map((subject) => subjectRule(owner, subject)),
    designType: designTypeOf(first),
    typeHint: typeHintOf(owner, first.property),
  };
}

function valueRule(owner: Class, declarations: DataDeclaration[]): ValueRule {
  // `applyDecorators` runs top to bottom and the compiler bottom to top, so `reencrypt` decides what is outside.
  const layers = declarations
    .toSorted((a, b) => Number(a.reencrypt ?? false) - Number(b.reencrypt ?? false))
    .map(({ group = '', replacement, context = '' }) => ({
      group,
      replacement,
      context: Buffer.from(context),
    }));
  const [first] = declarations;
  return {
    ...locate(owner, first.property),
    layers,
    longestContext: Math.max(...layers.map(({ context }) => context.length)),
    storage: first.kind === 'SerializedPersonalData' ? storageOf(owner, first) : undefined,
    designType: designTypeOf(first),
  };
}

function storageOf(owner: Class, declaration: DataDeclaration): ValueRule['storage'] {
  const property = storageFieldOf(declaration);
  const type = designTypeOf({ origin: declaration.origin, property });
  const form = declaration.storage ?? (type && isBytesType(type) ? 'bytes' : undefined);
  return { property, exposedName: exposedNameOf(owner, property), form };
}
