import type { Class } from '../../support/values';
import type { Rollout, Scope } from './declarations';
import type { Retention } from './retention';
import type { TypeHint } from './transformer-storages';

interface Located {
  readonly owner: Class;
  readonly property: string;
  /** `Class.property`, for messages. */
  readonly label: string;
}

export interface SubjectRule extends Located {
  readonly group: string;
  readonly prefix: string;
  /** What `previously` names. */
  readonly formerPrefixes: readonly string[];
  readonly exposedName?: string;
}

/** One round of encryption. */
export interface Layer {
  readonly group: string;
  readonly replacement: unknown;
  /** UTF-8, and empty if there is none. */
  readonly context: Buffer;
  readonly retention?: Retention;
}

/** How a personal value is encrypted. */
export interface ValueRule extends Located {
  /** Innermost first. */
  readonly layers: readonly Layer[];
  readonly longestContext: number;
  /** Whether any layer has a retention. */
  readonly isRetained?: boolean;
  /** It concerns columns only, so only `records` looks at it. */
  readonly rollout?: Rollout;
  /** Set for `@SerializedPersonalData`. */
  readonly storage?: {
    readonly property: string;
    readonly exposedName?: string;
    readonly form?: 'text' | 'bytes';
  };
  readonly designType?: Class;
}

/** What happens to a value: it is encrypted by a rule, followed into, or left alone. */
export type Treatment = ValueRule | 'deep' | undefined;

export interface PropertyPlan extends Located {
  readonly exposedName?: string;
  /** For the value itself, the members of arrays and sets, and the values of maps and records. */
  readonly values: Treatment;
  /** For the keys of maps and records. */
  readonly keys: Treatment;
  /** Those of the two treatments that encrypt. */
  readonly rules: readonly ValueRule[];
  /** The scope that was written, if any. It says that the property holds a map or a record. */
  readonly scope?: Scope;
  /** The step that the property's own decorators name. A nested class may name one too. */
  readonly rollout?: Rollout;
  /** Subjects that the keys of the map or record stand for. */
  readonly keySubjects: readonly SubjectRule[];
  readonly designType?: Class;
  readonly typeHint?: TypeHint;
}

/** A class's decorators, inherited ones included, checked and ready for the walk. */
export interface ClassPlan {
  readonly type: Class;
  readonly subjects: readonly SubjectRule[];
  readonly properties: readonly PropertyPlan[];
}

/** Every `@DataSubjectId` of the class, those on map keys included. */
export function subjectRulesOf(plan: ClassPlan): SubjectRule[] {
  return [...plan.subjects, ...plan.properties.flatMap(({ keySubjects }) => keySubjects)];
}
