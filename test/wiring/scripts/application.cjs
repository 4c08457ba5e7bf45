// A whole application, for bundling and tracing. `shared` is the copy of the library that decorates its entity.
require('reflect-metadata');
const { Module } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { CqrsModule, EventBus, EventsHandler } = require('@nestjs/cqrs');
const { TypeOrmModule } = require('@nestjs/typeorm');
const { Type } = require('class-transformer');
const gdpr = require('nestjs-gdpr');
const { DataSource } = require('typeorm');
const { database, pupilWith } = require('./entity.cjs');

const own = { ...gdpr, ...require('nestjs-gdpr/typeorm'), ...require('nestjs-gdpr/cqrs') };

exports.run = async (shared = own) => {
  const Pupil = pupilWith({ ...shared, replacement: shared.keepLast(2) });
  class Page {}
  Type(() => Pupil)(Page.prototype, 'pupils');
  const heard = [];
  class Handler {
    handle(event) {
      heard.push(event.email ?? event.subjectId);
    }
  }
  EventsHandler(Pupil, shared.SubjectErasedEvent)(Handler);
  class App {}
  const imports = [
    TypeOrmModule.forRoot({ ...database, entities: [Pupil] }),
    CqrsModule.forRoot(),
    gdpr.GdprModule.forRoot(),
  ];
  Module({ imports, providers: [Handler] })(App);

  const app = await NestFactory.createApplicationContext(App, { logger: false, abortOnError: false });
  const pupils = app.get(DataSource).getRepository(Pupil);
  await pupils.save({ id: 'a', email: 'clear' });
  const [{ email: stored }] = await pupils.query('SELECT email FROM pupil');
  const found = await pupils.createQueryBuilder('p').where({ email: 'clear' }).getOne();
  const page = await app
    .get(gdpr.FieldEncrypter)
    .encrypt({ pupils: [{ ...found }] }, { type: Page, search: true });
  // An event that stays in the process needs no key, so it is handled before publish returns.
  app.get(EventBus).publish(found);
  const heardAtOnce = heard.length;
  await app.get(gdpr.KeyService).eraseSubject('a');
  const [{ email: erased }] = await pupils.find();
  await app.close();
  return { stored, found: found.email, nested: page.pupils[0].email, heardAtOnce, heard, erased };
};
