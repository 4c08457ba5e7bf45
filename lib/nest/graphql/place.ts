import { type Class, isObject, type Properties } from '../../support/values';
import type { Protector, Situation } from '../enhancers/protector';
import { classOfType, type ResolveInfo } from './object-types';

/** A protector's turn at one value. It `hasSeen` the value if it has run on it, or on the object that holds it. */
export interface Turn {
  readonly protector: Protector;
  readonly hasSeen: boolean;
  readonly type?: Class;
}

/** One field of one object in a response. */
export class Place {
  constructor(
    private readonly name: string,
    private readonly parent: unknown,
    private readonly info: ResolveInfo,
  ) {}

  get isList(): boolean {
    return this.info.returnType.toString().startsWith('[');
  }

  /** Whether the value was protected together with the object that holds it. */
  cameWithParent(value: unknown, protector: Protector): boolean {
    const { parent, name } = this;
    if (!isObject(parent) || Object.getOwnPropertyDescriptor(parent, name)?.value !== value) return false;
    // The class of a plain member of a union is known only now.
    return protector.schema.planOfInstance(parent) !== undefined || !this.holderOf(value, protector);
  }

  async protect(value: unknown, { protector, hasSeen, type: named }: Turn): Promise<unknown> {
    const { name, info } = this;
    const what = `The GraphQL field ${info.parentType.name}.${name}`;
    // A resolver may give part of a parent that is clear already.
    const situation: Situation = { what, plaintext: 'allow', refuses: hasSeen ? 'nothing' : 'whole shape' };
    const holder = this.holderOf(value, protector);
    if (holder) {
      if (hasSeen && this.cameWithParent(value, protector)) return value;
      const result = await protector.protect(holder.properties, { ...situation, type: holder.type });
      return (result as Properties)[name];
    }
    const type = named ?? classOfType(info.schema, info.returnType);
    const hasOwnClass = (member: unknown): boolean =>
      !isObject(member) || Boolean(protector.schema.planOfInstance(member));
    if (hasSeen && (!type || [value].flat().every(hasOwnClass))) return value;
    return protector.protect(value, { ...situation, type });
  }

  /** If the field is itself personal, its value is protected as that property of its parent. */
  private holderOf(
    value: unknown,
    { schema }: Protector,
  ): { type: Class; properties: Properties } | undefined {
    const { name, parent, info } = this;
    if (!isObject(parent)) return undefined;
    const plan = schema.planOfInstance(parent) ?? schema.planOf(classOfType(info.schema, info.parentType));
    if (!plan?.properties.some(({ property, rules }) => property === name && rules.length > 0))
      return undefined;
    const ids = plan.subjects.map(({ property }): [string, unknown] => [
      property,
      (parent as Properties)[property],
    ]);
    return { type: plan.type, properties: { ...Object.fromEntries(ids), [name]: value } };
  }
}
