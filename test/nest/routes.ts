import {
  Body,
  ClassSerializerInterceptor,
  Controller,
  Get,
  Inject,
  Param,
  Post,
  SerializeOptions,
  Sse,
  StreamableFile,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import { Exclude, Expose, instanceToPlain, plainToInstance, Type } from 'class-transformer';
import { IsEmail, IsString, ValidateNested } from 'class-validator';
import { Readable } from 'node:stream';
import { map, of } from 'rxjs';
import {
  DataSubjectId,
  DecryptInterceptor,
  DecryptPipe,
  EncryptInterceptor,
  FieldEncrypter,
  PersonalData,
  RedactInterceptor,
} from '../../lib';
import { make } from '../support/kit';

class Contact {
  @IsString() @DataSubjectId() @DataSubjectId({ group: 'notes' }) id = 'a';
  @IsEmail() @PersonalData({ replacement: '[erased]' }) email = 'canary@example.com';
  @PersonalData({ group: 'notes' }) note?: string;
}

class Card {
  @Exclude() @DataSubjectId() id = 'a';
  @Expose({ name: 'full_name' }) @PersonalData() name = 'canary';
}

class Batch {
  @ValidateNested() @Type(() => Contact) items: Contact[];
}

export const held = Object.freeze(new Contact());
const mapping = (convert) => ({ intercept: (_context, next) => next.handle().pipe(map(convert)) });
const described = (value) => ({ isInstance: [value].flat()[0] instanceof Contact, value });

@Controller()
export class Routes {
  constructor(@Inject(FieldEncrypter) readonly encrypter: FieldEncrypter) {}

  @Get('one') @UseInterceptors(EncryptInterceptor) one() {
    return held;
  }
  @Get('page') @UseInterceptors(EncryptInterceptor) page() {
    return of({ items: [held], total: 1 });
  }
  @Get('outer') @UseInterceptors(EncryptInterceptor, ClassSerializerInterceptor) outer() {
    return [new Card()];
  }
  @Get('inner') @UseInterceptors(ClassSerializerInterceptor, EncryptInterceptor) inner() {
    return [new Card()];
  }
  @Get('flattened')
  @UseInterceptors(EncryptInterceptor, mapping((value) => instanceToPlain(value)))
  flattened() {
    return held;
  }
  @Get('mapped')
  @UseInterceptors(EncryptInterceptor, mapping((value) => plainToInstance(Contact, value)))
  mapped() {
    return { ...held };
  }
  @Get('declared') @UseInterceptors(EncryptInterceptor) declared(): Contact {
    return { ...held };
  }
  @Get('typed') @UseInterceptors(EncryptInterceptor.with({ type: Batch })) typed() {
    return { items: [{ ...held }] };
  }
  @Get('serialized-as')
  @SerializeOptions({ type: Contact })
  @UseInterceptors(EncryptInterceptor, ClassSerializerInterceptor)
  serializedAs() {
    return [{ ...held }];
  }
  @Get('spread') @UseInterceptors(EncryptInterceptor) spread() {
    return { items: [{ ...held }] };
  }
  @Get('file') @UseInterceptors(EncryptInterceptor) file() {
    return new StreamableFile(Buffer.from('bytes'));
  }
  @Get('generator') @UseInterceptors(EncryptInterceptor) async *generator() {
    yield* [held, held];
  }
  @Get('readable') @UseInterceptors(EncryptInterceptor) readable() {
    return Readable.from([held, held]);
  }
  @Sse('events') @UseInterceptors(EncryptInterceptor) events() {
    return of({ data: held }, { data: make(Contact, { id: 'b' }) });
  }
  @Get('redacted')
  @UseInterceptors(RedactInterceptor.with({ groups: ['notes'] }), ClassSerializerInterceptor)
  redacted() {
    return make(Contact, { note: 'x' });
  }
  @Get('stored/:email') @UseInterceptors(DecryptInterceptor, ClassSerializerInterceptor) stored(
    @Param('email') email: string,
  ) {
    return { items: [make(Contact, { email })] };
  }
  @Get('bare') bare() {
    return [new Card()];
  }

  @Post('param') param(@Body(DecryptPipe) contact: Contact) {
    return described(contact);
  }
  @Post('route') @UsePipes(new ValidationPipe({ whitelist: true }), DecryptPipe) route(
    @Body() contact: Contact,
  ) {
    return described(contact);
  }
  @Post('list') list(@Body(DecryptPipe.with({ type: Contact, plaintext: 'reject' })) contacts: Contact[]) {
    return described(contacts);
  }
  @Post('untyped') untyped(@Body(DecryptPipe) contacts: Contact[]) {
    return described(contacts);
  }
  @Post('batch') batch(@Body(DecryptPipe) batch: Batch) {
    return described(batch.items);
  }
  @Post('echo') echo(@Body() contact: Contact) {
    return contact;
  }
}

@Controller('all')
@UseInterceptors(RedactInterceptor)
export class Redacted {
  @Get() get() {
    return held;
  }
}
