import { Injectable, Scope, UseInterceptors } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import {
  Args,
  createUnionType,
  Field,
  ObjectType,
  Parent,
  Query,
  ResolveField,
  ResolveReference,
  Resolver,
} from '@nestjs/graphql';
import { afterEach, beforeEach, expect, it } from 'vitest';
import {
  DataSubjectId,
  DecryptInterceptor,
  EncryptInterceptor,
  PersonalData,
  RedactInterceptor,
} from '../../lib';
import { ciphertext, failureOf } from '../support/kit';
import { serveGraphql } from './graphql';
import { Guest, guest } from './guest';
import { createStage, type Stage } from './stage';

@ObjectType()
class Room {
  @Field(() => String) name = 'Attic';
  @Field(() => Guest) promised = Promise.resolve(guest());
  @Field(() => Guest) get lazy() {
    return Promise.resolve(guest());
  }
}

@ObjectType('Staff')
class Employee {
  @DataSubjectId() id = 'a';
  @Field(() => String) @PersonalData({ replacement: '[erased]' }) phone: string;
}

const Occupant = createUnionType({
  name: 'Occupant',
  types: () => [Guest, Employee],
  resolveType: () => Guest,
});

@Resolver(() => Room)
class Rooms {
  @Query(() => Room) open() {
    return new Room();
  }
  @Query(() => Room) @UseInterceptors(RedactInterceptor) redacted() {
    return new Room();
  }
  @Query(() => Room) @UseInterceptors(EncryptInterceptor) encrypted() {
    return new Room();
  }
  @Query(() => [Guest]) @UseInterceptors(RedactInterceptor) async rows() {
    return [{ ...guest() }, Promise.resolve(guest())];
  }
  @ResolveField(() => Guest) plain() {
    return { ...guest() };
  }
  @ResolveField(() => Occupant) occupant() {
    return { ...guest() };
  }
  @ResolveField(() => Guest) bare() {
    return guest();
  }
  @ResolveField(() => [Guest], { nullable: 'items' }) loaded(@Parent() _room: Room) {
    return [Promise.resolve(guest()), Promise.reject(new Error('Not found.'))];
  }
  @ResolveField(() => [Guest]) *generated() {
    yield guest();
  }
  @ResolveField(() => Guest) @UseInterceptors(RedactInterceptor) own() {
    return guest();
  }
  @ResolveField(() => Guest) @UseInterceptors(DecryptInterceptor) stored(
    @Args('name', { type: () => String }) name: string,
  ) {
    return guest('a', name);
  }
  @ResolveField(() => Employee) cleaner() {
    return new Employee();
  }
}

@Resolver(() => Employee)
@Injectable({ scope: Scope.REQUEST })
@UseInterceptors(RedactInterceptor)
class Employees {
  @ResolveField(() => String) phone() {
    return 'canary';
  }
}

const REDACTED = { name: '[erased]' };
let stage: Stage;
beforeEach(() => void (stage = createStage()));
afterEach(() => stage.close());
const start = (options = {}, ...more) => serveGraphql(stage, [Rooms, Employees, ...more], options);

it.each([[[]], [['interceptors']]])(
  "runs a field resolver's interceptors, with the enhancers %j",
  async (fieldResolverEnhancers) => {
    const { ask } = await start({ fieldResolverEnhancers });
    const name = await stage.client.write('a', 'Ada');
    const { data } = await ask(
      `{ open { bare { name } own { name } stored(name: "${name}") { name } cleaner { phone } } }`,
    );
    expect(data.open).toEqual({
      bare: { name: 'canary' },
      own: REDACTED,
      stored: { name: 'Ada' },
      cleaner: { phone: '[erased]' },
    });
  },
);

it('protects all that is beneath a protected query, and nothing beside it', async () => {
  const { ask } = await start();
  const fields = ['promised', 'plain', 'lazy', 'bare', 'loaded', 'generated'].map(
    (field) => `${field} { name }`,
  );
  const { data, errors } = await ask(
    `{ aliased: redacted { name ${fields} } open { bare { name } } rows { name } }`,
  );
  expect(data).toEqual({
    aliased: {
      name: 'Attic',
      promised: REDACTED,
      plain: REDACTED,
      lazy: REDACTED,
      bare: REDACTED,
      loaded: [REDACTED, null],
      generated: [REDACTED],
    },
    open: { bare: { name: 'canary' } },
    rows: [REDACTED, REDACTED],
  });
  expect(errors.map(({ message }) => message)).toEqual(['Not found.']);
});

it('finds the class of a plain member of a union', async () => {
  const { ask } = await start();
  const { data } = await ask('{ redacted { occupant { ... on Guest { name } } } }');
  expect(data.redacted.occupant).toEqual(REDACTED);
});

it('stops the start if a reference resolver would run without its interceptor', async () => {
  @Resolver('Suite')
  class Suites {
    @ResolveReference() @UseInterceptors(RedactInterceptor) find() {
      return guest();
    }
  }
  const typeDefs = 'type Suite { id: ID } type Query { suite: Suite }';
  const failure = await failureOf(serveGraphql(stage, [Suites], { typeDefs }));
  expect(failure.message).toMatch(/4001.*Suite.*fieldResolverEnhancers/);
});

it('encrypts once under a global interceptor', async () => {
  const { ask } = await start({}, { provide: APP_INTERCEPTOR, useClass: EncryptInterceptor });
  const { data } = await ask('{ encrypted { bare { name } } open { bare { name } } }');
  expect(data.open.bare.name).toEqual(ciphertext);
  expect(await stage.client.read('a', data.encrypted.bare.name)).toBe('canary');
});

it('gives an error for a field in an outage', async () => {
  const { ask } = await start();
  stage.server.isDown = true;
  const answer = JSON.stringify(await ask('{ encrypted { bare { name } } }'));
  expect(answer).toContain('GDPR-5001');
  expect(answer).not.toContain('canary');
});

it('protects a schema that was written first', async () => {
  @Resolver('Suite')
  class Suites {
    @Query('suite') @UseInterceptors(RedactInterceptor) suite() {
      return { called: () => guest() };
    }
    @ResolveField('tenant') tenant() {
      return guest();
    }
    @ResolveField('row') @UseInterceptors(RedactInterceptor.with({ type: Guest })) row() {
      return { ...guest() };
    }
  }
  const typeDefs =
    'type Tenant { name: String } type Suite { tenant: Tenant, row: Tenant, called: Tenant } type Query { suite: Suite }';
  const { ask } = await serveGraphql(stage, [Suites], { typeDefs });
  expect((await ask('{ suite { tenant { name } row { name } called { name } } }')).data.suite).toEqual({
    tenant: REDACTED,
    row: REDACTED,
    called: REDACTED,
  });
});
