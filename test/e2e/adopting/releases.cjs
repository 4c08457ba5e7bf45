// One application at each step of docs/adopting.md.
const { DataSubjectId, PersonalData } = require('nestjs-gdpr/core');
const { BlindIndex, TypeOrmCryptoEngine } = require('nestjs-gdpr/typeorm');
const { Column, DataSource, Entity, PrimaryGeneratedColumn } = require('typeorm');

/** The step is 'old', 'prepare', 'migrate' or 'done'. */
function memberAt(step) {
  class Member {}
  const decorate = (property, ...decorators) => decorators.forEach((own) => own(Member.prototype, property));
  const type = step === 'old' ? 'varchar' : 'text';
  decorate('id', PrimaryGeneratedColumn());
  decorate('email', Column(type, { unique: true }));
  decorate('name', Column(type));
  if (step !== 'old') {
    const rollout = step === 'done' ? undefined : step;
    decorate('id', DataSubjectId({ prefix: 'member-' }));
    decorate('email', PersonalData({ rollout }), BlindIndex({ normalize: 'case' }));
    decorate('name', PersonalData({ rollout }));
  }
  Entity('member')(Member);
  return Member;
}

exports.releaseAt = (step, database, keyDatabase) => {
  const Member = memberAt(step);
  const dataSource = new DataSource({ ...database, entities: [Member] });
  const engine = step === 'old' ? undefined : new TypeOrmCryptoEngine({ database: keyDatabase });
  return { step, Member, dataSource, engine };
};
