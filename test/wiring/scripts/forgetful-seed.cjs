// A script with no module and no protectDataSource. Arguments: the entry point, how the entity is declared, TypeORM's path.
require('reflect-metadata');
const [entry, style, typeormPath = 'typeorm'] = process.argv.slice(2);
if (style === 'typeorm-first') require('typeorm').getMetadataArgsStorage();
const gdpr = require(entry);
const { database, outcomeOf, pupilWith } = require('./entity.cjs');
const { DataSource, EntitySchema } = require(typeormPath);

function schemaOfPupil() {
  class Pupil {}
  gdpr.DataSubjectId()(Pupil.prototype, 'id');
  gdpr.PersonalData()(Pupil.prototype, 'email');
  return new EntitySchema({
    name: 'Pupil',
    target: Pupil,
    columns: { id: { type: 'text', primary: true }, email: { type: 'text' } },
  });
}

async function main() {
  const Pupil = style === 'schema' ? schemaOfPupil() : pupilWith(gdpr);
  const { manager } = await new DataSource({ ...database, entities: [Pupil] }).initialize();
  return {
    write: await outcomeOf(manager.insert(Pupil, { id: 'a', email: 'clear' })),
    read: await outcomeOf(manager.find(Pupil)),
    condition: await outcomeOf(manager.countBy(Pupil, { email: 'clear' })),
    rows: await manager.query('SELECT * FROM pupil'),
    indexes: await manager.query(`SELECT name FROM sqlite_master WHERE type = 'index' AND sql IS NOT NULL`),
  };
}

main().then((outcome) => console.log(JSON.stringify(outcome)));
