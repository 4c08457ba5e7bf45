const { DataSubjectId, PersonalData } = require('nestjs-gdpr/core');
const { BlindIndex, OnErasure, Searchable, TypeOrmCryptoEngine } = require('nestjs-gdpr/typeorm');
const { Column, DataSource, Entity, PrimaryColumn } = require('typeorm');

class Customer {}
class Login {}
const decorate = (type, property, ...decorators) =>
  decorators.forEach((decorator) => decorator(type.prototype, property));
const text = () => Column('text', { nullable: true });
const retention = { keep: { years: 10 }, overridesErasure: true };
decorate(Customer, 'id', PrimaryColumn('varchar'), DataSubjectId({ prefix: 'customer-' }));
decorate(Customer, 'email', text(), PersonalData(), BlindIndex({ normalize: 'case' }));
decorate(Customer, 'city', text(), PersonalData(), Searchable({ index: 'prefix' }));
decorate(Customer, 'taxId', text(), PersonalData({ retention }));
decorate(Customer, 'hash', Column('text', { nullable: true, select: false }), OnErasure('null'));
decorate(Login, 'id', PrimaryColumn('int'));
decorate(Login, 'owner', text(), DataSubjectId({ prefix: 'customer-' }));
Entity()(Customer);
Entity()(Login);
OnErasure('delete')(Login);

const configIn = (folder) => {
  const sqlite = (name) => ({ type: 'better-sqlite3', database: `${folder}/${name}` });
  return {
    engine: new TypeOrmCryptoEngine({ database: sqlite('keys'), maxStalenessMs: 0 }),
    dataSources: [new DataSource({ ...sqlite('app'), entities: [Customer, Login], synchronize: true })],
  };
};

module.exports = Object.assign(() => configIn(process.cwd()), { configIn });
