import type { Class } from '../../support/values';
import { blindIndexesOf } from './blind-index';
import type { IndexScheme } from './record-store';
import { searchDeclarationsOf } from './search/searchable';

/** A column of tokens that a decorator asks for. */
export interface IndexDeclaration {
  readonly decorator: 'BlindIndex' | 'Searchable';
  readonly property: string;
  /** The property that holds the index. */
  readonly column: string;
  /** The adapter passes `<table>.<column>`, for an index that was given no name. */
  schemeFor(defaultName: string): IndexScheme;
}

/** The indexes of a class, inherited ones included. A property may have one from each decorator. */
export function indexDeclarationsOf(type: Class): IndexDeclaration[] {
  return [...blindIndexesOf(type), ...searchDeclarationsOf(type).flatMap(({ index }) => index ?? [])];
}
