// Another instance of an application, for races and crashes. It prints a line of JSON for each acknowledged step.
const { DataSubjectId, FieldEncrypter, KeyService, PersonalData } = require('nestjs-gdpr/core');
const { writeSync } = require('node:fs');
const { poolAt } = require('./pools.cjs');

const {
  engine: [path, name, options],
  task,
  ids,
} = JSON.parse(process.argv[2]);
// A pool cannot cross processes, so it comes as its URL.
const pool = options.pool && poolAt(options.pool);
const engine = new (require(`nestjs-gdpr/${path}`)[name])(pool ? { ...options, pool } : options);
const say = (message) => writeSync(1, `${JSON.stringify(message)}\n`);

class Note {}
DataSubjectId()(Note.prototype, 'id');
PersonalData()(Note.prototype, 'text');

async function write(id) {
  say(await new FieldEncrypter(engine).encrypt({ id, text: `text of ${id}` }, { type: Note }));
}

const tasks = {
  race: () => Promise.all(ids.map(write)),
  async write() {
    for (const id of ids) await write(id);
  },
  async erase() {
    for (const id of ids) say({ id, ...(await new KeyService(engine).deleteKey(id)) });
  },
  rewrap: () => engine.rewrap({ onProgress: say }),
};

engine.open().then(() => {
  process.once('message', () =>
    tasks[task]()
      .then(() => engine.close())
      .then(() => pool?.end())
      .then(() => process.disconnect()),
  );
  process.send('ready');
});
