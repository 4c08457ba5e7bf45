import { classesHintedIn } from '../../schema/class-transformer';
import { declarationCount, declaredClasses, ownDeclarationsOf } from '../../schema/declarations';
import { type Class, lineageOf } from '../../../support/values';
import { invalidOption } from '../../options';

/** A class that `JsonSerializer` may bring back, with how it is stored. */
export interface SerializedType {
  readonly type: Class;
  /** The stored name. Default: that of `@PersonalDataType`, or the class's own. */
  readonly name?: string;
  readonly revision?: string;
  /** Brings properties that were stored under another revision up to date. It runs before decryption. */
  readonly upcast?: (
    properties: Record<string, unknown>,
    storedRevision: string | undefined,
  ) => Record<string, unknown>;
}

export type NamedType = SerializedType & { readonly name: string };

/** How stored names and classes stand for each other. */
export type TypeNames = Pick<TypeRegistry, 'byName' | 'byClass'>;

/**
 * The closed list of classes that a stored name can stand for: those that were listed, those that the property
 * or a `@Type` declares, and those with our decorators.
 */
export class TypeRegistry {
  private readonly listed = new Map<string, NamedType>();
  private readonly listedByClass = new Map<Class, NamedType>();
  private readonly hints = new WeakMap<Class, readonly Class[]>();
  private decorated = new Map<string, NamedType | undefined>();
  private decoratedAt = -1;

  constructor(types: readonly (Class | SerializedType)[]) {
    for (const given of types) {
      const entry = typeof given === 'function' ? { type: given } : given;
      const defaults = namedByDecorator(entry.type);
      const named = {
        ...entry,
        name: entry.name ?? defaults.name,
        revision: entry.revision ?? defaults.revision,
      };
      if (this.listed.has(named.name))
        throw invalidOption(`Two types are named ${named.name}. Give one another name.`);
      this.listed.set(named.name, named);
      // A class may be listed again under a former name. The first is the one that is written.
      if (!this.listedByClass.has(named.type)) this.listedByClass.set(named.type, named);
    }
  }

  /** `inScope` holds the declared classes, and gains those that the class's own `@Type`s name. */
  byName(name: string, inScope: Set<Class>): NamedType | undefined {
    let found = this.listed.get(name);
    for (const type of found ? [] : inScope) {
      if (namedByDecorator(type).name !== name) continue;
      found = namedByDecorator(type);
      break;
    }
    found ??= this.decoratedByName().get(name);
    if (found) for (const hinted of this.hintsOf(found.type)) inScope.add(hinted);
    return found;
  }

  /** Gives `undefined` unless the name would lead back to this very class. */
  byClass(type: Class, inScope: Set<Class>): NamedType | undefined {
    const found = this.byName((this.listedByClass.get(type) ?? namedByDecorator(type)).name, inScope);
    return found?.type === type ? found : undefined;
  }

  private hintsOf(type: Class): readonly Class[] {
    const hinted = this.hints.get(type) ?? classesHintedIn(type);
    this.hints.set(type, hinted);
    return hinted;
  }

  private decoratedByName(): ReadonlyMap<string, NamedType | undefined> {
    if (this.decoratedAt !== declarationCount()) {
      this.decoratedAt = declarationCount();
      this.decorated = new Map();
      for (const named of declaredClasses().map(namedByDecorator)) {
        // A name that two classes share stands for neither.
        this.decorated.set(named.name, this.decorated.has(named.name) ? undefined : named);
      }
    }
    return this.decorated;
  }
}

const hiddenState = new WeakMap<Class, boolean>();

/** Whether instances keep state where no property shows it: in `#private` fields or inside the runtime. */
export function hasHiddenState(type: Class): boolean {
  const isHidden =
    hiddenState.get(type) ??
    lineageOf(type).some((at) => /this\.#|\[native code\]/.test(Function.prototype.toString.call(at)));
  hiddenState.set(type, isHidden);
  return isHidden;
}

export function namedByDecorator(type: Class): NamedType {
  const { name = type.name, revision } = ownDeclarationsOf(type) ?? {};
  return { type, name, revision };
}
