import {
  FieldEncrypter,
  FieldEncryptingSerializer,
  InMemoryCryptoEngine,
  JsonSerializer,
} from 'nestjs-gdpr/core';
import { ok } from 'node:assert';
import { race } from './measure.mjs';
import {
  checkClear,
  checkSealed,
  CIPHERS,
  convert,
  mapValues,
  newIds,
  PEERS,
  Person,
  personOf,
} from './people.mjs';

const ids = newIds(10_000);
const encrypters = mapValues(CIPHERS, (native) => new FieldEncrypter(new InMemoryCryptoEngine({ native })));
ok((await encrypters.native.engine.health()).cipher === 'native', 'The addon is not built.');

/** Each library's `encrypt` and `decrypt` for a list of people. */
function libraries(apply, fields) {
  return {
    ...mapValues(encrypters, (encrypter) => ({
      encrypt: (people) => apply(encrypter, 'encrypt', people),
      decrypt: (people) => apply(encrypter, 'decrypt', people),
    })),
    ...mapValues(PEERS, (peer) => ({
      encrypt: (people) => convert(people, peer, 'to', fields),
      decrypt: (people) => convert(people, peer, 'from', fields),
    })),
  };
}

const together = (encrypter, method, people) => encrypter[method](people);

async function oneByOne(encrypter, method, people) {
  for (const person of people) await encrypter[method](person);
  return people;
}

/** With the flat strings that a driver or a parser would give. */
const asIfLoaded = (people) =>
  people.map((person) => Object.assign(person, JSON.parse(JSON.stringify(person))));

async function* bothWays(label, contenders, build, check, targets = []) {
  const encrypting = ({ encrypt, decrypt }) => ({
    prepare: build,
    run: encrypt,
    async check(people) {
      ok(people[0].note !== build()[0].note);
      check(await decrypt(people));
    },
  });
  yield {
    work: `Encrypt ${label}`,
    times: await race(mapValues(contenders, encrypting), 9),
    targets: targets[0],
  };
  const decrypting = ({ encrypt, decrypt }) => ({
    prepare: async () => asIfLoaded(await encrypt(build())),
    run: decrypt,
    check,
  });
  yield {
    work: `Decrypt ${label}`,
    times: await race(mapValues(contenders, decrypting), 9),
    targets: targets[1],
  };
}

async function replay() {
  const json = new JsonSerializer();
  const events = () => Array.from({ length: 100_000 }, (_, index) => personOf(ids[index % ids.length]));
  const paged = (stored, read) => ({
    async run() {
      let page;
      for (let start = 0; start < stored.length; start += 1000)
        page = await read(stored.slice(start, start + 1000));
      return page;
    },
    check: (page) => checkClear(page, 1000),
  });
  const parse = (page) => page.map(({ data }) => Object.assign(new Person(), JSON.parse(data)));
  const contenders = {
    none: paged(
      events().map((event) => json.serialize(event)),
      parse,
    ),
  };
  for (const [name, encrypter] of Object.entries(encrypters)) {
    const serializer = new FieldEncryptingSerializer(encrypter);
    contenders[name] = paged(await serializer.serializeMany(events()), (page) =>
      serializer.deserializeMany(page),
    );
  }
  for (const [name, peer] of Object.entries(PEERS)) {
    contenders[name] = paged(
      convert(events(), peer, 'to').map((event) => json.serialize(event)),
      (page) => convert(parse(page), peer, 'from'),
    );
  }
  return { work: 'Replay 100,000 JSON events', times: await race(contenders, 3) };
}

export default async function* objects() {
  const build = () => ids.map(personOf);
  const check = (people) => checkClear(people, ids.length);
  for (const { encrypt } of Object.values(libraries(together))) checkSealed(await encrypt(build()));
  const targets = [
    [0.2, 0.7],
    [0.35, 1.2],
  ];
  yield* bothWays('10,000 objects in one call', libraries(together), build, check, targets);
  yield* bothWays('10,000 objects, a call each', libraries(oneByOne), build, check, targets);

  const note = Buffer.alloc(1e6, 'personal ').toString();
  const large = () => ids.slice(0, 20).map((id) => Object.assign(new Person(), { id, note }));
  yield* bothWays('20 values of 1 MB', libraries(oneByOne, ['note']), large, (people) =>
    ok(people.every((person) => person.note === note)),
  );
  yield await replay();
}
