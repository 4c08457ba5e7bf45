import { processWide } from '../../../support/process-wide';
import { type Class, lineageOf } from '../../../support/values';
import { invalidOption, nonEmptyText, oneOf, rejectUnknownOptions, wholeNumber } from '../../options';
import { type FieldDecorator, placementOf } from '../../schema/placement';
import type { IndexDeclaration } from '../index-declarations';
import { searchScheme } from './tokens';

const DEFAULT_MAX_ROWS = 100_000;

/** Options of {@link Searchable}. */
export interface SearchableOptions {
  /** Stores tokens that let the database narrow a search. They reveal patterns: see the threat model. */
  index?: 'prefix' | 'substring';
  /** The most rows that one query may decrypt to search or sort by this column. Default 100,000. */
  maxRows?: number;
  /** A locale such as `'de'`, or `'binary'`, for order and ranges. By default they follow the database. */
  collation?: string;
  /** The property that holds the index. Default `<property>Tokens`. It is added for you. */
  column?: string;
  /** What the index's secret is derived for. Default `<table>.<column>`. Pin it before you rename either. */
  name?: string;
}

/** One use of `@Searchable`. */
export interface SearchDeclaration {
  readonly property: string;
  readonly maxRows: number;
  readonly collation?: string;
  readonly index?: IndexDeclaration;
  readonly indexKind?: SearchableOptions['index'];
}

const declared = processWide('searchables', () => new WeakMap<Class, SearchDeclaration[]>());

/** Makes `Like`, `ILike`, equality, ranges and `order` work on a `@PersonalData` column of an entity. */
export function Searchable(options: SearchableOptions = {}): FieldDecorator {
  return (...where): void => {
    const { origin, property } = placementOf('Searchable', ...where);
    rejectUnknownOptions(`@Searchable on ${origin.name}.${property}`, options, [
      'index',
      'maxRows',
      'collation',
      'column',
      'name',
    ]);
    const declaration: SearchDeclaration = {
      property,
      maxRows: wholeNumber('maxRows', options.maxRows, DEFAULT_MAX_ROWS),
      collation: options.collation === undefined ? undefined : checkedCollation(options.collation),
      index: indexOf(property, options),
      indexKind: options.index,
    };
    declared.set(origin, [...(declared.get(origin) ?? []), declaration]);
  };
}

/** The searchable properties of a class, inherited ones included. */
export function searchDeclarationsOf(type: Class): SearchDeclaration[] {
  const all = lineageOf(type).flatMap((ancestor) => declared.get(ancestor) ?? []);
  return [...new Map(all.map((declaration) => [declaration.property, declaration])).values()];
}

function indexOf(property: string, { index, column, name }: SearchableOptions): IndexDeclaration | undefined {
  if (index === undefined) {
    if (column === undefined && name === undefined) return undefined;
    throw invalidOption('The options column and name of @Searchable need the option index.');
  }
  const kind = oneOf('index', index, ['prefix', 'substring']);
  if (name !== undefined) nonEmptyText('name', name);
  return {
    decorator: 'Searchable',
    property,
    column: nonEmptyText('column', column ?? `${property}Tokens`),
    schemeFor: (defaultName) => searchScheme(kind, name ?? defaultName),
  };
}

/** `Intl` would take a locale that it does not know for the machine's own. */
function checkedCollation(collation: string): string {
  if (nonEmptyText('collation', collation) === 'binary') return collation;
  const problem =
    "The option collation must be 'binary' or a locale that Node knows, such as 'de' or 'sv-SE'.";
  try {
    if (Intl.Collator.supportedLocalesOf(collation).length > 0) return collation;
  } catch {
    throw invalidOption(problem);
  }
  throw invalidOption(problem);
}
