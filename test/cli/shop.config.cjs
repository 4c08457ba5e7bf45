// A configuration that each test bends through variables.
const { DataSubjectId, InMemoryCryptoEngine, PersonalData } = require('nestjs-gdpr/core');
const { BlindIndex, TypeOrmCryptoEngine } = require('nestjs-gdpr/typeorm');
const { Column, DataSource, Entity, PrimaryColumn } = require('typeorm');

const { KEYS = 'keys.sqlite', MASTER_KEY, ROLLOUT } = process.env;

class Guest {}
for (const decorate of [PrimaryColumn('text'), DataSubjectId()]) decorate(Guest.prototype, 'id');
for (const decorate of [Column('text'), PersonalData({ rollout: ROLLOUT }), BlindIndex()])
  decorate(Guest.prototype, 'email');
Entity()(Guest);

const at = (database) => ({ type: 'better-sqlite3', database });
const source = new DataSource({ ...at('app.sqlite'), entities: [Guest], logging: true });
const database = KEYS === 'beside' ? source : at(KEYS);

module.exports = {
  engine:
    KEYS === 'memory'
      ? new InMemoryCryptoEngine()
      : new TypeOrmCryptoEngine({ database, masterKey: MASTER_KEY, maxStalenessMs: 0 }),
  dataSources: [source],
};
