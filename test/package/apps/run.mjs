import { writeFileSync } from 'node:fs';
import { mainJob } from './dist/main-job.js';

writeFileSync('outcome.json', JSON.stringify(await mainJob()));
