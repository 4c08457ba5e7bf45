import { childrenOf, isSearchable } from '../../../support/object-graph';
import { type Class, classOf, isObject } from '../../../support/values';
import { ConfigurationException, ErrorCode } from '../../exceptions';
import { namedByDecorator, type NamedType, TypeRegistry } from '../../objects/json/type-registry';
import { invalidOption } from '../../options';
import type { Schema } from '../../schema/schema';

/** What one queue or cache knows of the classes that its parcels name. */
export class ParcelTypes {
  private readonly registry: TypeRegistry;
  private readonly listed?: ReadonlySet<Class>;
  /** The classes that `@Type` names in those that were read so far. */
  private readonly hinted = new Set<Class>();
  /** What this process wrote under each name. A name that two classes share stands for neither. */
  private readonly written = new Map<string, NamedType | undefined>();

  constructor(
    private readonly schema: Schema,
    types: readonly Class[] | undefined,
  ) {
    const isList = Array.isArray(types) && types.every((type) => typeof type === 'function');
    if (types !== undefined && !isList) throw invalidOption('The option types must be a list of classes.');
    this.listed = types && new Set(types);
    this.registry = new TypeRegistry([...(this.listed ?? [])]);
  }

  isListed(type: Class | undefined): boolean {
    return type !== undefined && this.listed?.has(type) === true;
  }

  nameForWriting(type: Class): NamedType {
    const named = namedByDecorator(type);
    const namesake = this.registry.byName(named.name, this.hinted)?.type;
    if (namesake !== type && this.isListed(namesake) && this.schema.planOf(type)) {
      throw new ConfigurationException(
        ErrorCode.UnknownClass,
        `${type.name} has the name of another class in the option types. Rename it with @PersonalDataType({ name }).`,
      );
    }
    const isShared = this.written.has(named.name) && this.written.get(named.name)?.type !== type;
    this.written.set(named.name, isShared ? undefined : named);
    return named;
  }

  /** A decorated class must be found, or its ciphertext would be handed out. Another may come back as a plain object. */
  classForReading(name: string, isDecorated: boolean): NamedType {
    const known = this.registry.byName(name, this.hinted);
    const candidates = this.isListed(known?.type) ? [known] : [this.written.get(name), known];
    const found = candidates.find(
      (named) => named && Boolean(this.schema.planOf(named.type)) === isDecorated,
    );
    if (found) return found;
    if (!isDecorated) return { type: Object, name };
    throw new ConfigurationException(
      ErrorCode.UnknownClass,
      'A stored value names a class that is not loaded here, or whose name two classes share. List it in the option types.',
    );
  }

  /** Throws for a decorated instance that is neither of a listed class nor inside an instance of one. */
  requireListed(value: unknown): void {
    const parts = new Set(this.listed ? [value] : []);
    for (const part of parts) {
      if (!isObject(part) || this.isListed(classOf(part))) continue;
      const plan = this.schema.planOfInstance(part);
      if (plan) {
        throw new ConfigurationException(
          ErrorCode.UnknownClass,
          `${plan.type.name} is not among the classes that the option types allows. List it there.`,
        );
      }
      if (isSearchable(part)) for (const child of childrenOf(part)) parts.add(child);
    }
  }
}
