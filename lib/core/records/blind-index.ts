import { createHmac } from 'node:crypto';
import { processWide } from '../../support/process-wide';
import { type Class, lineageOf, toArray } from '../../support/values';
import { nonEmptyText, oneOf, rejectUnknownOptions } from '../options';
import { type FieldDecorator, placementOf } from '../schema/placement';
import type { IndexDeclaration } from './index-declarations';
import type { IndexScheme } from './record-store';

const NORMALIZERS = {
  unicode: (text: string): string => text.normalize('NFKC'),
  // Through upper case, so that "ß" and "SS" agree.
  case: (text: string): string => text.toUpperCase().toLowerCase(),
  spaces: (text: string): string => text.trim().replace(/\s+/g, ' '),
};

/** A difference that a blind index can ignore: Unicode form (NFKC), case, or leading, trailing and repeated spaces. */
export type Normalization = 'unicode' | 'case' | 'spaces';

/** Options of {@link BlindIndex}. */
export interface BlindIndexOptions {
  /** The property that holds the index. Default `<property>Index`. Unless you declare that column, it is added. */
  column?: string;
  /** What to ignore when comparing: some differences, `true` for all three, or a function of your own. */
  normalize?: boolean | Normalization | readonly Normalization[] | ((text: string) => string);
  /** What the index's secret is derived for. Default `<table>.<column>`. Pin it before you rename either. */
  name?: string;
}

const declared = processWide('blind-indexes', () => new WeakMap<Class, IndexDeclaration[]>());

/** Makes equality, `In`, `Not` and unique constraints work on a `@PersonalData` column of an entity. */
export function BlindIndex(options: BlindIndexOptions = {}): FieldDecorator {
  return (...where): void => {
    const { origin, property } = placementOf('BlindIndex', ...where);
    rejectUnknownOptions(`@BlindIndex on ${origin.name}.${property}`, options, [
      'column',
      'normalize',
      'name',
    ]);
    const column = nonEmptyText('column', options.column ?? `${property}Index`);
    const normalize = normalizerOf(options.normalize);
    const schemeFor = (defaultName: string): IndexScheme =>
      equalityScheme(options.name ?? defaultName, normalize);
    declared.set(origin, [
      ...(declared.get(origin) ?? []),
      { decorator: 'BlindIndex', property, column, schemeFor },
    ]);
  };
}

/** The blind indexes of a class, inherited ones included. */
export function blindIndexesOf(type: Class): IndexDeclaration[] {
  const all = lineageOf(type).flatMap((ancestor) => declared.get(ancestor) ?? []);
  return [...new Map(all.map((declaration) => [declaration.property, declaration])).values()];
}

function equalityScheme(name: string, normalize: (text: string) => string): IndexScheme {
  const tokenOf: IndexScheme['tokenOf'] = (value, secret) =>
    createHmac('sha256', secret)
      .update(typeof value === 'string' ? normalize(value) : value)
      .digest('hex')
      .slice(0, 32);
  return {
    name: `blind index:${name}`,
    get ignoresCase(): boolean {
      return ignoresCase(normalize);
    },
    normalize,
    tokenOf,
    ofErased: null,
  };
}

/** A function of the user's can be judged only by what it does. It may throw for a sample that is not of its kind. */
function ignoresCase(normalize: (text: string) => string): boolean {
  const sample = 'abcdefghijklm.nopqrstuvwxyz@example.com';
  try {
    return normalize(sample) === normalize(sample.toUpperCase());
  } catch {
    return false;
  }
}

function normalizerOf(option: BlindIndexOptions['normalize']): (text: string) => string {
  if (typeof option === 'function') return option;
  const all = Object.keys(NORMALIZERS) as Normalization[];
  const chosen =
    option === true ? all : toArray(option || undefined).map((name) => oneOf('normalize', name, all));
  const steps = all.filter((name) => chosen.includes(name)).map((name) => NORMALIZERS[name]);
  return (text) => steps.reduce((result, step) => step(result), text);
}
