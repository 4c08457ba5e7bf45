import type * as TypeOrm from 'typeorm';
import type { FieldDecorator } from '../../core';
import { loadPeer } from '../../core/peers';
import { placementOf } from '../../core/schema/placement';
import { nonEmptyText, oneOf, rejectUnknownOptions } from '../../core/spi';
import { type Class, lineageOf, toArray } from '../../support/values';
import { addColumnUnlessDeclared } from '../seam/default-columns';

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

export interface IndexDeclaration {
  readonly property: string;
  readonly column: string;
  readonly name?: string;
  readonly normalize: (text: string) => string;
}

const declared = new WeakMap<Class, IndexDeclaration[]>();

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
    const declaration = { property, column, name: options.name, normalize: normalizerOf(options.normalize) };
    declared.set(origin, [...(declared.get(origin) ?? []), declaration]);
    const storage = (loadPeer('typeorm', '@BlindIndex') as typeof TypeOrm).getMetadataArgsStorage();
    addColumnUnlessDeclared(storage, origin, column, {
      type: 'varchar',
      length: 32,
      nullable: true,
      select: false,
    });
  };
}

export function indexDeclarationsOf(type: Class): IndexDeclaration[] {
  const all = lineageOf(type).flatMap((ancestor) => declared.get(ancestor) ?? []);
  return [...new Map(all.map((declaration) => [declaration.property, declaration])).values()];
}

function normalizerOf(option: BlindIndexOptions['normalize']): (text: string) => string {
  if (typeof option === 'function') return option;
  const all = Object.keys(NORMALIZERS) as Normalization[];
  const chosen =
    option === true ? all : toArray(option || undefined).map((name) => oneOf('normalize', name, all));
  const steps = all.filter((name) => chosen.includes(name)).map((name) => NORMALIZERS[name]);
  return (text) => steps.reduce((result, step) => step(result), text);
}
