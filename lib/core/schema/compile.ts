import type { Class } from '../../support/values';
import { formerPrefixesOf } from './adoption-rules';
import { exposedNameOf, typeHintOf } from './class-transformer';
import type { DataDeclaration, SubjectDeclaration } from './declarations';
import { designTypeOf, isBytesType } from './design-type';
import { effectiveDeclarationsOf } from './inheritance';
import { checkPlacement, coversSide, type Side, storageFieldOf } from './placement-rules';
import type { ClassPlan, PropertyPlan, SubjectRule, Treatment, ValueRule } from './plan';
import { retentionOf } from './retention';

/** Checks the decorators of a class, inherited ones included, and turns them into its plan. */
export function compile(owner: Class): ClassPlan {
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

function subjectRule(owner: Class, declaration: SubjectDeclaration): SubjectRule {
  const { property, group = '', prefix = '' } = declaration;
  return { ...locate(owner, property), group, prefix, formerPrefixes: formerPrefixesOf(declaration) };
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
  const [keys, values] = [treat('key'), treat('value')];
  return {
    ...locate(owner, first.property),
    values,
    keys,
    rules: [keys, values].filter((treatment) => typeof treatment === 'object'),
    scope: first.scope,
    rollout: data.find(({ rollout }) => rollout)?.rollout,
    keySubjects: keySubjects.map((subject) => subjectRule(owner, subject)),
    designType: designTypeOf(first),
    typeHint: typeHintOf(owner, first.property),
  };
}

function valueRule(owner: Class, declarations: DataDeclaration[]): ValueRule {
  // `applyDecorators` runs top to bottom and the compiler bottom to top, so `reencrypt` decides what is outside.
  const layers = declarations
    .toSorted((a, b) => Number(a.reencrypt ?? false) - Number(b.reencrypt ?? false))
    .map(({ group = '', replacement, context = '', retention }) => ({
      group,
      replacement,
      context: Buffer.from(context),
      retention: retention && retentionOf(owner, retention),
    }));
  const [first] = declarations;
  return {
    ...locate(owner, first.property),
    layers,
    longestContext: Math.max(...layers.map(({ context }) => context.length)),
    isRetained: layers.some(({ retention }) => retention),
    rollout: declarations.find(({ rollout }) => rollout)?.rollout,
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
