import { Field, ObjectType } from '@nestjs/graphql';
import { DataSubjectId, PersonalData } from '../../lib';

@ObjectType()
export class Guest {
  @Field(() => String) @DataSubjectId() id: string;
  @Field(() => String) @PersonalData({ replacement: '[erased]' }) name: string;
}

export const guest = (id = 'a', name = 'canary') => Object.assign(new Guest(), { id, name });

/** For `expect.poll`, on a machine that may be slow. */
export const PATIENTLY = { timeout: 60_000, interval: 20 };
