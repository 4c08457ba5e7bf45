// A package that holds an entity, and gets the decorators from whichever copy of the library it is given.
const { Column, Entity, PrimaryColumn } = require('typeorm');

exports.pupilWith = ({ DataSubjectId, PersonalData, BlindIndex, replacement = '[erased]' }) => {
  class Pupil {}
  const on = (name, ...decorators) => decorators.forEach((decorate) => decorate?.(Pupil.prototype, name));
  on('id', DataSubjectId(), PrimaryColumn('text'));
  on('email', PersonalData({ replacement }), BlindIndex?.(), Column('text', { unique: Boolean(BlindIndex) }));
  Entity('pupil')(Pupil);
  return Pupil;
};

exports.database = { type: 'better-sqlite3', database: ':memory:', synchronize: true };

/** The code of the error, or the result. */
exports.outcomeOf = (work) => work.catch((error) => error.code ?? error.message);
