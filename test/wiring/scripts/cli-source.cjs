// What TypeORM's command line is given. The library is first loaded while the entities are being found.
const { DataSource } = require('typeorm');

exports.default = new DataSource({
  type: 'better-sqlite3',
  database: ':memory:',
  entities: [`${__dirname}/*.entity.cjs`],
});
