import { processWide } from '../../support/process-wide';
import type { Class } from '../../support/values';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { RetentionOptions } from './retention';

/** Which side of a `Map` or a plain record a decorator applies to. */
export type Scope = 'key' | 'value' | 'both';

/** A step on the way from a clear column to an encrypted one. Both steps read clear and encrypted values. */
export type Rollout = 'prepare' | 'migrate';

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
  readonly previously?: readonly { readonly prefix: string }[];
  readonly scope?: Scope;
}

export interface DataDeclaration extends Placement {
  readonly kind: 'PersonalData' | 'SerializedPersonalData' | 'DeepPersonalData';
  readonly group?: string;
  readonly scope?: Scope;
  readonly replacement?: unknown;
  readonly reencrypt?: boolean;
  readonly context?: string;
  readonly rollout?: Rollout;
  readonly retention?: RetentionOptions;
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

/** Raise it when anything that is `processWide` changes its shape, or a decorator gains an option. */
const SHARED_LAYOUT = 1;

// Decorators run before any application exists, so what they record belongs to the process.
const recorded = processWide('declarations', () => ({
  layout: SHARED_LAYOUT,
  byClass: new Map<Class, ClassDeclarations>(),
  count: 0,
}));

if (recorded.layout !== SHARED_LAYOUT) {
  throw new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    `Two versions of nestjs-gdpr are loaded, and cannot read each other's decorators. Install one: "npm ls nestjs-gdpr" shows both.`,
  );
}

/** The class's entry, for a decorator to add to. */
export function declare(type: Class): ClassDeclarations {
  recorded.count++;
  const entry = recorded.byClass.get(type) ?? { properties: [] };
  recorded.byClass.set(type, entry);
  return entry;
}

/** What was written in this very class, without what it inherits. */
export function ownDeclarationsOf(type: Class): ClassDeclarations | undefined {
  return recorded.byClass.get(type);
}

export function declaredClasses(): Class[] {
  return [...recorded.byClass.keys()];
}

/** Grows with each decorator that runs, so that what was derived earlier can be dropped. */
export function declarationCount(): number {
  return recorded.count;
}
