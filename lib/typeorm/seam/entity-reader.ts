import type { EntityMetadata, QueryRunner } from 'typeorm';
import { type Column, internalsOf, type Row, type SelectBuilder, type Selection, viewOf } from './internals';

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

/** A view of the builder that reads through the adapter. Its clones do too, since paging runs the query on one. */
export function readingThrough(builder: SelectBuilder, adapter: ReadAdapter): SelectBuilder {
  const select = Reflect.get(internalsOf(builder), 'buildEscapedEntityColumnSelects');
  const load = Reflect.get(internalsOf(builder), 'loadRawResults');
  const view = viewOf(builder, {
    clone: (): SelectBuilder => readingThrough(builder.clone(), adapter),
    loadRawResults: async (runner: QueryRunner): Promise<Row[]> =>
      adapter.rowsToHydrate(await load.call(view, runner)),
    buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata): Selection[] {
      const selectionOf = ({ propertyPath }: Column): Selection => {
        const expressionMap = viewOf(builder.expressionMap, {
          selects: [{ selection: `${alias}.${propertyPath}` }],
          queryEntity: false,
        });
        return select.call(viewOf(builder, { expressionMap }), alias, metadata)[0];
      };
      const present = select.call(view, alias, metadata);
      return [...present, ...adapter.extraSelections(alias, metadata, present, selectionOf)];
    },
  });
  return view;
}
