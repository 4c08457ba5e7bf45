// Prints the names that differ between two ways of loading them.
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const core = require('nestjs-gdpr/core');
const others = [await import('nestjs-gdpr'), await import('nestjs-gdpr/core'), require('nestjs-gdpr')];
const differing = Object.keys(core).filter((name) => others.some((other) => other[name] !== core[name]));
console.log(JSON.stringify({ hasDecorators: 'PersonalData' in core, differing }));
