import { isDate, isMap, isSet, isUint8Array } from 'node:util/types';
import { DataException, ErrorCode } from '../../exceptions';
import { checkDepth } from '../../limits';
import {
  asBuffer,
  type Class,
  classOf,
  defineData,
  isObject,
  isPlainObject,
  type Properties,
  typeNameOf,
} from '../../../support/values';
import { JsonBudget } from './json-budget';
import { hasHiddenState, type NamedType, type TypeNames } from './type-registry';

/** A value as JSON, beside the name of its type. Nested ones that JSON cannot tell apart are stored in this shape. */
export interface Tagged {
  readonly $type: string;
  readonly $revision?: string;
  readonly $value: unknown;
}

const BUILT_IN = new Set([
  ...['null', 'undefined', 'string', 'number', 'boolean', 'bigint'],
  ...['Object', 'Dictionary', 'Array', 'Date', 'Map', 'Set', 'Buffer', 'Uint8Array'],
]);

/** Converts one value to or from JSON that keeps its types. Reading runs no constructor and no setter. */
export class TaggedJson {
  private readonly budget: JsonBudget;

  constructor(
    private readonly types: TypeNames,
    private readonly inScope: Set<Class>,
    private readonly label: string,
    isOneField: boolean,
  ) {
    this.budget = new JsonBudget(label, isOneField);
  }

  tag(value: unknown, depth = 0): Tagged {
    checkDepth(depth, this.label);
    this.budget.add(value);
    if (!isObject(value)) return this.tagPrimitive(value);
    const nested = (member: unknown): unknown => this.encode(member, depth + 1);
    const property = (member: unknown, key: string): unknown => {
      this.budget.addText(key);
      return nested(member);
    };
    const $type = typeNameOf(value);
    if (isPlainObject(value)) {
      return {
        $type: Object.getPrototypeOf(value) ? 'Object' : 'Dictionary',
        $value: mapProperties(value, property),
      };
    }
    if ($type === 'Array' && Array.isArray(value)) return { $type, $value: Array.from(value, nested) };
    if ($type === 'Set' && isSet(value)) return { $type, $value: Array.from(value, nested) };
    if ($type === 'Map' && isMap(value))
      return { $type, $value: Array.from(value, (entry) => entry.map(nested)) };
    // A test's fake clock makes dates of a subclass, which give Date as their constructor.
    if (isDate(value) && (classOf(value) === Date || value.constructor.name === 'Date'))
      return { $type: 'Date', $value: value.toJSON() };
    if (isUint8Array(value) && BUILT_IN.has($type))
      return { $type, $value: asBuffer(value).toString('base64') };
    const { name, revision } = this.storableType(value);
    const state =
      Object.hasOwn(value, 'constructor') && ownClassOf(value) ? withoutConstructor(value) : value;
    return { $type: name, $revision: revision, $value: mapProperties(state, property) };
  }

  isKnown(name: string): boolean {
    return BUILT_IN.has(name) || this.types.byName(name, this.inScope) !== undefined;
  }

  untag({ $type, $revision, $value }: Tagged, depth = 0): unknown {
    checkDepth(depth, this.label);
    const nested = (member: unknown): unknown => this.decode(member, depth + 1);
    switch ($type) {
      case 'undefined':
        return undefined;
      case 'null':
      case 'string':
      case 'boolean':
        return $value;
      case 'number':
        return Number($value);
      case 'bigint':
        return BigInt($value as string);
      case 'Date':
        return new Date(($value as string | null) ?? NaN);
      case 'Buffer':
        return Buffer.from(String($value), 'base64');
      case 'Uint8Array':
        return new Uint8Array(Buffer.from(String($value), 'base64'));
      case 'Array':
        return ($value as unknown[]).map(nested);
      case 'Set':
        return new Set(($value as unknown[]).map(nested));
      case 'Map':
        return new Map(($value as unknown[][]).map(([key, member]) => [nested(key), nested(member)]));
      case 'Object':
      case 'Dictionary':
        return mapProperties(
          $value as object,
          nested,
          $type === 'Object' ? {} : (Object.create(null) as object),
        );
    }
    const named = this.types.byName($type, this.inScope);
    if (!named) throw this.failure(`names a type that is not known, or that two classes share. ${LIST_IT}`);
    const stored = mapProperties($value as object, nested);
    const isOutdated = ($revision || undefined) !== named.revision;
    const properties = isOutdated && named.upcast ? named.upcast(stored, $revision || undefined) : stored;
    const instance = Object.create(named.type.prototype as object) as object;
    if (!namesItsClass(named.type)) defineData(instance, 'constructor', named.type);
    return mapProperties(properties, (member) => member, instance);
  }

  decode(json: unknown, depth = 0): unknown {
    if (!isObject(json)) return json;
    if (Object.hasOwn(json, '$type')) return this.untag(json as Tagged, depth);
    return this.untag({ $type: Array.isArray(json) ? 'Array' : 'Object', $value: json }, depth);
  }

  private encode(value: unknown, depth: number): unknown {
    const tagged = this.tag(value, depth);
    const { $type, $value } = tagged;
    const isPlainJson =
      $type === 'Array' ||
      ($type === 'Object' ? !Object.hasOwn($value as object, '$type') : Object.is($value, value));
    return isPlainJson ? $value : tagged;
  }

  private tagPrimitive(value: unknown): Tagged {
    const $type = typeNameOf(value);
    if (!BUILT_IN.has($type)) throw this.failure(`holds a ${$type}, which cannot be stored. Remove it.`);
    if (Object.is(value, -0)) return { $type, $value: '-0' };
    const needsText = typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value));
    return { $type, $value: needsText ? String(value) : (value ?? null) };
  }

  private storableType(value: object): NamedType {
    const type = (ownClassOf(value) ?? classOf(value)) as Class;
    if (typeof type !== 'function' || hasHiddenState(type)) {
      throw this.failure(
        `holds a ${ownClassOf(value)?.name ?? typeNameOf(value)}, whose state is not in its properties. Convert it, or use a serializer of your own.`,
      );
    }
    const named = this.types.byClass(type, this.inScope);
    if (named && !BUILT_IN.has(named.name)) return named;
    throw this.failure(
      `holds a ${type.name}, which could not be read back: its name is not known, or not its alone. ${LIST_IT}`,
    );
  }

  private failure(problem: string): DataException {
    return new DataException(ErrorCode.SerializationFailed, `${this.label} ${problem}`);
  }
}

const LIST_IT =
  'Mark the class @PersonalDataType({ name }), name it in @Type, or list it in new JsonSerializer({ types }).';

/** False for the classes of decimal.js and big.js, which put `constructor` on each instance instead. */
function namesItsClass(type: Class): boolean {
  return (type.prototype as object).constructor === type;
}

function ownClassOf(value: object): Class | undefined {
  const { constructor: type } = value as { constructor?: unknown };
  return typeof type === 'function' && type.prototype === Object.getPrototypeOf(value)
    ? (type as Class)
    : undefined;
}

function withoutConstructor(value: object): object {
  return Object.fromEntries(Object.entries(value).filter(([key]) => key !== 'constructor'));
}

function mapProperties(
  source: object,
  convert: (value: unknown, key: string) => unknown,
  target: object = {},
): Properties {
  for (const [key, value] of Object.entries(source)) {
    if (key in target) defineData(target, key, convert(value, key));
    else (target as Properties)[key] = convert(value, key);
  }
  return target as Properties;
}
