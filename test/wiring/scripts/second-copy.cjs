// Arguments: the folder of a package that has its own copy of the library, and which of the two is loaded first.
require('reflect-metadata');
const [folder, first] = process.argv.slice(2);
const load = require('node:module').createRequire(`${folder}/index.js`);
if (first === 'application') require('nestjs-gdpr');
const shared = { ...load('nestjs-gdpr'), ...load('nestjs-gdpr/typeorm'), ...load('nestjs-gdpr/cqrs') };
const isAnotherCopy = shared.KeyService !== require('nestjs-gdpr').KeyService;

require('./application.cjs')
  .run(shared)
  .then((outcome) => console.log(JSON.stringify({ ...outcome, isAnotherCopy })));
