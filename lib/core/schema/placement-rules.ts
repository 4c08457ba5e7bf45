import { adoptionProblem } from './adoption-rules';
import type { DataDeclaration, Declaration, SubjectDeclaration } from './declarations';
import { misplaced } from './placement';
import { processWide } from '../../support/process-wide';
import type { Class } from '../../support/values';
import { designTypeOf, isBytesType, isCollectionType, isMapType, isTextType } from './design-type';
import { isDecorated } from './inheritance';
import { retentionOptionProblem } from './retention';

export type Side = 'key' | 'value';

type IsConverted = (type: Class, property: string) => boolean;
const converters = processWide('converted-properties', () => new Set<IsConverted>());

/** Lets `@PersonalData` stand on a property of any type, if an ORM turns it into a string or bytes before it is stored. */
export function allowConvertedProperties(isConverted: IsConverted): void {
  converters.add(isConverted);
}

export function coversSide({ scope }: Declaration, side: Side): boolean {
  return scope === 'both' || (scope ?? 'value') === side;
}

export function storageFieldOf({ storageField, property }: DataDeclaration): string {
  return storageField || `${property}Encrypted`;
}

/** Throws for the first decorator of the class that is misplaced, or clashes with another. */
export function checkPlacement(type: Class, declarations: readonly Declaration[]): void {
  for (const declaration of declarations) {
    const others = declarations.filter((other) => other !== declaration);
    const problem =
      optionProblem(declaration) ??
      adoptionProblem(declaration, others) ??
      scopeProblem(declaration) ??
      (declaration.kind === 'DataSubjectId'
        ? subjectProblem(declaration, others)
        : (typeProblem(type, declaration) ??
          clashProblem(declaration, others) ??
          retentionProblem(declaration, others) ??
          storageProblem(declaration, others)));
    if (problem) throw misplaced(`${type.name}.${declaration.property}`, problem);
  }
}

function optionProblem(declaration: Declaration): string | undefined {
  const options = declaration as Partial<DataDeclaration> & Pick<SubjectDeclaration, 'prefix'>;
  const wrong = (['group', 'prefix', 'context', 'storageField'] as const).find(
    (name) => typeof (options[name] ?? '') !== 'string',
  );
  if (wrong) return `the option ${wrong} must be a string.`;
  if (![undefined, 'text', 'bytes'].includes(options.storage)) return `storage must be 'text' or 'bytes'.`;
  return undefined;
}

function scopeProblem(declaration: Declaration): string | undefined {
  const { kind, scope } = declaration;
  const scopes = kind === 'DataSubjectId' ? ['key'] : ['key', 'value', 'both'];
  const choices = scopes.map((choice) => `'${choice}'`).join(' or ');
  const type = designTypeOf(declaration);
  if (scope === undefined) {
    const needsScope = type && isMapType(type) && kind !== 'SerializedPersonalData';
    return needsScope ? `@${kind} on a Map needs a scope. Set scope to ${choices}.` : undefined;
  }
  if (!scopes.includes(scope)) return `the scope of @${kind} must be ${choices}.`;
  if (type && !isCollectionType(type))
    return `a scope is for a Map or a plain record, not ${type.name}. Remove it.`;
  return undefined;
}

function subjectProblem(subject: SubjectDeclaration, others: readonly Declaration[]): string | undefined {
  for (const other of others) {
    const isSameProperty = other.property === subject.property;
    if (other.kind === 'DataSubjectId') {
      const isSameGroup = (other.group ?? '') === (subject.group ?? '');
      if (isSameGroup && (isSameProperty || (!subject.scope && !other.scope))) {
        return `it and ${other.property} are both the @DataSubjectId of group "${subject.group ?? ''}". Give one another group.`;
      }
    } else if (isSameProperty && !(subject.scope === 'key' && other.scope === 'value')) {
      return `@DataSubjectId cannot be combined with @${other.kind}: the id must stay readable to find the key. Use a separate, meaningless id.`;
    }
  }
  return undefined;
}

function typeProblem(owner: Class, declaration: DataDeclaration): string | undefined {
  const type = designTypeOf(declaration);
  if (!type || isCollectionType(type)) return undefined;
  if (declaration.kind === 'PersonalData' && !isTextType(type) && !isBytesType(type)) {
    if ([...converters].some((isConverted) => isConverted(owner, declaration.property))) return undefined;
    return `@PersonalData takes strings, bytes and collections of them, not ${type.name}. Use @SerializedPersonalData, or @DeepPersonalData for a class with decorators of its own.`;
  }
  if (declaration.kind === 'DeepPersonalData' && !isDecorated(type)) {
    return `@DeepPersonalData points at ${type.name}, which has no decorators. Decorate its properties, mark it @PersonalDataType(), or use @PersonalData or @SerializedPersonalData.`;
  }
  return undefined;
}

function clashProblem(declaration: DataDeclaration, others: readonly Declaration[]): string | undefined {
  for (const other of others) {
    if (other.kind === 'DataSubjectId' || other.property !== declaration.property) continue;
    if (!other.scope !== !declaration.scope)
      return 'only some of its decorators have a scope. Give each one.';
    const sides: Side[] = ['key', 'value'];
    if (!sides.some((side) => coversSide(declaration, side) && coversSide(other, side))) continue;
    if (declaration.kind !== 'PersonalData' || other.kind !== 'PersonalData') {
      return `@${declaration.kind} cannot be combined with @${other.kind}. Keep one.`;
    }
    if (!declaration.reencrypt && !other.reencrypt) {
      return 'it has @PersonalData twice. Keep one, or set reencrypt: true on the outer layer.';
    }
  }
  return undefined;
}

function retentionProblem(declaration: DataDeclaration, others: readonly Declaration[]): string | undefined {
  const { retention, origin } = declaration;
  if (retention === undefined) return undefined;
  const problem = retentionOptionProblem(retention);
  if (problem || retention.from === undefined) return problem;
  const { from } = retention;
  if ([declaration, ...others].some(({ kind, property }) => property === from && kind !== 'DataSubjectId'))
    return `its retention starts at ${from}, which is personal data itself. Name a date that stays readable.`;
  const type = designTypeOf({ origin, property: from });
  if (type && type.name !== 'Date' && !isTextType(type))
    return `its retention starts at ${from}, which is a ${type.name}. Name a Date or an ISO 8601 string.`;
  return undefined;
}

function storageProblem(declaration: DataDeclaration, others: readonly Declaration[]): string | undefined {
  if (declaration.kind !== 'SerializedPersonalData') return undefined;
  const storage = storageFieldOf(declaration);
  const isTaken = others.some(
    (other) =>
      other.property === storage ||
      (other.kind === 'SerializedPersonalData' && storageFieldOf(other) === storage),
  );
  if (isTaken || storage === declaration.property) {
    return `its storage field ${storage} is already in use. Name another in storageField.`;
  }
  const type = designTypeOf({ origin: declaration.origin, property: storage });
  if (type && !isTextType(type) && !isBytesType(type)) {
    return `its storage field ${storage} is a ${type.name}. Make it a string or a Buffer.`;
  }
  return undefined;
}
