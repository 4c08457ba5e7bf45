// The entry point nestjs-gdpr/core. An entity may import its decorators from here alone, so TypeORM is guarded here too.
import { guardTypeOrm } from './typeorm/integration';

guardTypeOrm();

export * from './core';
