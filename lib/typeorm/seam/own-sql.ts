import type { Builder, Row } from './internals';
import type { SqlStatement } from './statements';

const MARK = /:gdpr_sql_\d+/g;
/** The parameter that counts the marks of a builder. */
const COUNT = 'gdpr_sql_count';

class OwnSql {
  constructor(
    readonly text: string,
    readonly parameters: Row,
  ) {}
}

/**
 * Gives a mark that stands in a builder for SQL that the library wrote. It looks like a parameter until the statement
 * is sent, so that neither TypeORM's renaming of properties nor the checks of the application's SQL have to read it.
 */
export function markFor({ expressionMap }: Builder, text: string, parameters: Row = {}): string {
  const count = Number(expressionMap.parameters[COUNT] ?? 0);
  expressionMap.parameters[COUNT] = count + 1;
  expressionMap.parameters[`gdpr_sql_${count}`] = new OwnSql(text, parameters);
  return `:gdpr_sql_${count}`;
}

export function withOwnSql(statement: SqlStatement): SqlStatement {
  if (!(COUNT in statement.parameters)) return statement;
  const parameters = { ...statement.parameters };
  const added = new Set<Row>();
  const sql = statement.sql.replace(MARK, (mark) => {
    const own = parameters[mark.slice(1)];
    if (!(own instanceof OwnSql)) return mark;
    added.add(own.parameters);
    return own.text;
  });
  return { sql, parameters: Object.assign(parameters, ...added) as Row };
}
