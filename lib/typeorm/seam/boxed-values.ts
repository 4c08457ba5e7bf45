import type { DataSource } from 'typeorm';
import { type Column, viewOf } from './internals';

/**
 * A value that is already past the driver's conversion for its column. On the way in it has been through the
 * user's transformer and is encrypted. On the way out it is decrypted, and has only the transformer ahead.
 */
export class Boxed {
  constructor(
    readonly value: unknown,
    /** Set for a replacement value. It is given the property's value, and returns what TypeORM should hydrate. */
    readonly asReplacement?: (property: unknown, column: Column) => unknown,
  ) {}
}

type Transformer = Exclude<Column['transformer'], unknown[] | undefined>;

const drivers = new WeakSet<object>();

/** Makes the driver pass a `Boxed` value on as it is, and treat all others as before. */
export function letBoxedValuesThrough({ driver }: DataSource): void {
  if (drivers.has(driver)) return;
  drivers.add(driver);
  const persist = driver.preparePersistentValue.bind(driver);
  const hydrate = driver.prepareHydratedValue.bind(driver);
  // These run for each cell of each row, so they take no detour through `intercept`.
  driver.preparePersistentValue = (value: unknown, column): unknown =>
    value instanceof Boxed ? value.value : persist(value, column);
  driver.prepareHydratedValue = (value: unknown, column): unknown =>
    value instanceof Boxed ? unbox(value, column) : hydrate(value, column);
}

function unbox({ value, asReplacement }: Boxed, column: Column): unknown {
  return asReplacement
    ? asReplacement(transformReplacement(column, value), column)
    : transformFrom(column, value);
}

/** A transformer may not expect a replacement value. The row must still load, and `save` transforms it back. */
function transformReplacement(column: Column, value: unknown): unknown {
  for (const candidate of [(): unknown => transformFrom(column, value), (): null => null]) {
    try {
      const property = candidate();
      transformTo(column, property);
      return property;
    } catch {
      continue;
    }
  }
  return undefined;
}

export function withoutTransformer(column: Column): Column {
  return viewOf(column, { transformer: undefined });
}

export function transformTo(column: Column, value: unknown): unknown {
  return column.transformer
    ? transformersOf(column).reduce((result, transformer): unknown => transformer.to(result), value)
    : value;
}

export function transformFrom(column: Column, value: unknown): unknown {
  return column.transformer
    ? transformersOf(column).reduceRight((result, transformer): unknown => transformer.from(result), value)
    : value;
}

function transformersOf({ transformer = [] }: Column): Transformer[] {
  return [transformer].flat();
}
