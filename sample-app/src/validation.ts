import { BadRequestException, type ValidationError, ValidationPipe } from '@nestjs/common';
import { ValidateBy } from 'class-validator';

/** Text that passes the test, with one plain message for whatever is wrong with it. */
export function IsText(test: (text: string) => boolean, message: string): PropertyDecorator {
  // Control characters and halves of an emoji are no part of a name, and databases refuse some of them.
  const isPrintable = (value: unknown): value is string =>
    typeof value === 'string' && !/[\p{Cc}\p{Cs}]/u.test(value);
  return ValidateBy({
    name: 'isText',
    validator: {
      validate: (value: unknown): boolean => isPrintable(value) && test(value),
      defaultMessage: (problem): string =>
        typeof problem?.value === 'string' && !isPrintable(problem.value)
          ? 'This has a character that cannot be stored. Type it again.'
          : message,
    },
  });
}

/** Its answers also say which field each message is about, so that a form can show it there. */
export function validationPipe(): ValidationPipe {
  const exceptionFactory = (errors: ValidationError[]): BadRequestException => {
    const fields = Object.fromEntries(
      errors.map(({ property, constraints = {} }) => [property, Object.values(constraints)[0]]),
    );
    return new BadRequestException({
      statusCode: 400,
      error: 'Bad Request',
      message: Object.values(fields),
      fields,
    });
  };
  return new ValidationPipe({ whitelist: true, transform: true, exceptionFactory });
}
