import { Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { Response } from 'express';
import { join } from 'node:path';
import { AppModule } from './app.module';
import { seed } from './seed';
import { validationPipe } from './validation';

async function main(): Promise<void> {
  const app = await NestFactory.create<NestExpressApplication>(AppModule, {
    logger: ['error', 'warn', 'fatal'],
  });
  app.useGlobalPipes(validationPipe());
  app.useStaticAssets(join(__dirname, '../public'), {
    setHeaders: (response: Response) =>
      response.setHeader('Content-Security-Policy', "default-src 'self'; img-src data:"),
  });
  await app.enableShutdownHooks().init();
  await seed(app);
  await app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1');
  console.log(`The sample app is at ${await app.getUrl()}`);
}

main().catch((error: Error) => {
  new Logger('SampleApp').error(error.message);
  process.exit(1);
});
