const { DataSubjectId, PersonalData } = require('nestjs-gdpr/core');
const { BlindIndex, TypeOrmCryptoEngine } = require('nestjs-gdpr/typeorm');
const { Column, DataSource, Entity, PrimaryColumn } = require('typeorm');

class Member {}
class Employee {}
const decorate = (type, property, ...decorators) =>
  decorators.forEach((decorator) => decorator(type.prototype, property));
decorate(Member, 'id', PrimaryColumn('varchar'), DataSubjectId());
decorate(Member, 'email', Column('text'), PersonalData({ replacement: '[erased]' }), BlindIndex());
decorate(Member, 'lastLoginIp', Column('text', { nullable: true, name: 'ip|v6' }));
decorate(Employee, 'id', DataSubjectId({ prefix: 'employee-' }));
decorate(Employee, 'salary', PersonalData());
Entity('member')(Member);

const { FOLDER, MASTER_KEYS } = process.env;
const sqlite = (name) => ({ type: 'better-sqlite3', database: `${FOLDER}/${name}` });

module.exports = {
  engine: new TypeOrmCryptoEngine({
    database: sqlite('keys'),
    masterKey: MASTER_KEYS?.split(','),
    maxStalenessMs: 0,
  }),
  // The command must not act on dropSchema.
  dataSources: [new DataSource({ ...sqlite('app'), entities: [Member], dropSchema: true })],
};
