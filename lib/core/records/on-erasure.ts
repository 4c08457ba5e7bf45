import { processWide } from '../../support/process-wide';
import { type Class, lineageOf } from '../../support/values';
import { invalidOption, rejectUnknownOptions } from '../options';
import { declare } from '../schema/declarations';
import { type FieldDecorator, misplaced, placementOf, rejectStandardDecorators } from '../schema/placement';

/** Options of {@link OnErasure}. */
export interface OnErasureOptions {
  /** The group of the `@DataSubjectId` whose erasure counts. Default: the entity's only subject, or the group `''`. */
  group?: string;
}

/** One use of `@OnErasure`. */
export interface ErasureDeclaration extends OnErasureOptions {
  /** The property to empty. Without one, the row is deleted. */
  readonly property?: string;
}

const declared = processWide('on-erasure', () => new WeakMap<Class, ErasureDeclaration[]>());

/** Sets an undecorated column to NULL when the row's subject is erased. */
export function OnErasure(action: 'null', options?: OnErasureOptions): FieldDecorator;
/** Deletes the rows of a subject who is erased. */
export function OnErasure(action: 'delete', options?: OnErasureOptions): ClassDecorator;
export function OnErasure(
  action: 'null' | 'delete',
  options: OnErasureOptions = {},
): FieldDecorator | ClassDecorator {
  if (action !== 'null' && action !== 'delete')
    throw invalidOption("Write @OnErasure('null') on a column, or @OnErasure('delete') on an entity.");
  rejectUnknownOptions('@OnErasure', options, ['group']);
  const record = (type: Class, property?: string): void => {
    declare(type);
    declared.set(type, [...(declared.get(type) ?? []), { property, group: options.group }]);
  };
  return (...where: Parameters<FieldDecorator>): void => {
    if (action === 'delete') return record(classAt(...where));
    const { origin, property } = placementOf("OnErasure('null')", ...where);
    record(origin, property);
  };
}

/** What `@OnErasure` says about a class, inherited uses included. */
export function erasureDeclarationsOf(type: Class): ErasureDeclaration[] {
  return lineageOf(type).flatMap((ancestor) => declared.get(ancestor) ?? []);
}

function classAt(...[target, key, index]: Parameters<FieldDecorator>): Class {
  rejectStandardDecorators('OnErasure', key);
  const type = (typeof target === 'function' ? target : target.constructor) as Class;
  if (type === target && key === undefined && index === undefined) return type;
  throw misplaced(type.name, "@OnErasure('delete') belongs on the class. To empty a column, use 'null'.");
}
