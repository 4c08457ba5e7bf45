import type { EntityMetadata, QueryRunner } from 'typeorm';
import { type Column, copyOf, internalsOf, type Row, type SelectBuilder, type Selection } from './internals';

/** Lets the integration add to a query for entities, and change its rows before TypeORM hydrates them. */
export interface ReadAdapter {
  /** `selectionOf` says how this alias selects any of its columns. Returns selections to add. */
  extraSelections(
    alias: string,
    metadata: EntityMetadata,
    present: readonly Selection[],
    selectionOf: (column: Column) => Selection,
  ): Selection[];
  rowsToHydrate(raw: Row[]): Promise<Row[]>;
}

/** How each column has been selected, by the escaped alias. Asking TypeORM for each query would double its work. */
const selections = new WeakMap<Column, Map<string, Selection>>();
const MOST_ALIASES = 100;

/** A stand-in for the builder that reads through the adapter. Its clones do too, since paging runs the query on one. */
export function readingThrough(builder: SelectBuilder, adapter: ReadAdapter): SelectBuilder {
  const select = Reflect.get(internalsOf(builder), 'buildEscapedEntityColumnSelects');
  const load = Reflect.get(internalsOf(builder), 'loadRawResults');
  const standIn: SelectBuilder = copyOf(builder, {
    clone: (): SelectBuilder => readingThrough(builder.clone(), adapter),
    loadRawResults: (runner: QueryRunner): Promise<Row[]> =>
      load.call(standIn, runner).then((raw) => adapter.rowsToHydrate(raw)),
    buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata): Selection[] {
      const escaped = builder.escape(alias);
      const selectionOf = (column: Column): Selection => {
        let known = selections.get(column);
        if (!known || known.size > MOST_ALIASES)
          selections.set(column, (known = new Map<string, Selection>()));
        let selection = known.get(escaped);
        if (!selection) {
          const selects = [{ selection: `${alias}.${column.propertyPath}` }];
          const expressionMap = copyOf(builder.expressionMap, { selects, queryEntity: false });
          selection = select.call(copyOf(builder, { expressionMap }), alias, metadata).at(0);
          if (selection) known.set(escaped, selection);
        }
        return selection as Selection;
      };
      const present = select.call(standIn, alias, metadata);
      return [...present, ...adapter.extraSelections(alias, metadata, present, selectionOf)];
    },
  });
  return standIn;
}
