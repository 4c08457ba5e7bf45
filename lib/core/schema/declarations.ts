import type { Class } from '../../support/values';

/** Which side of a `Map` or a plain record a decorator applies to. */
export type Scope = 'key' | 'value' | 'both';

export interface Placement {
  /** The class that the decorator was written in. */
  readonly origin: Class;
  readonly property: string;
  /** Set when the decorator stands on a constructor parameter. */
  readonly parameterIndex?: number;
}

export interface SubjectDeclaration extends Placement {
  readonly kind: 'DataSubjectId';
  readonly group?: string;
  readonly prefix?: string;
  readonly scope?: Scope;
}

export interface DataDeclaration extends Placement {
  readonly kind: 'PersonalData' | 'SerializedPersonalData' | 'DeepPersonalData';
  readonly group?: string;
  readonly scope?: Scope;
  readonly replacement?: unknown;
  readonly reencrypt?: boolean;
  readonly context?: string;
  readonly storageField?: string;
  readonly storage?: 'text' | 'bytes';
}

/** One use of a decorator, as written and not yet checked. */
export type Declaration = SubjectDeclaration | DataDeclaration;

export interface ClassDeclarations {
  readonly properties: Declaration[];
  name?: string;
  revision?: string;
}

const declared = new Map<Class, ClassDeclarations>();
let changes = 0;

/** The class's entry, for a decorator to add to. */
export function declare(type: Class): ClassDeclarations {
  changes++;
  const entry = declared.get(type) ?? { properties: [] };
  declared.set(type, entry);
  return entry;
}

/** What was written in this very class, without what it inherits. */
export function ownDeclarationsOf(type: Class): ClassDeclarations | undefined {
  return declared.get(type);
}

export function declaredClasses(): Class[] {
  return [...declared.keys()];
}

/** Grows with each decorator that runs, so that what was derived earlier can be dropped. */
export function declarationCount(): number {
  return changes;
}
